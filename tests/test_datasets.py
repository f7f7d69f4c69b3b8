"""The chlamydia download, against a server on loopback."""

import hashlib
import http.server
import threading

import pytest

from cases import outside
from gtorch import GtorchError, datasets

CONTENT = b"chlam,age\n0,21\n1,19\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve `content` as the chlamydia file, count the `requests`, and refuse the first `failures` of them."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests += 1
            self.send_response(503 if served.requests <= served.failures else 200)
            self.end_headers()
            self.wfile.write(served.content)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.requests = 0
        served.failures = 0
        served.content = CONTENT
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "CHLAMYDIA_URL", f"http://127.0.0.1:{served.server_port}/chlam_df.csv")
        monkeypatch.setattr(datasets, "CHLAMYDIA_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setenv("GTORCH_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("GTORCH_CHLAMYDIA", raising=False)
        yield served
        served.shutdown()


def test_the_file_is_downloaded_once(server):
    assert [datasets.load_chlamydia()["age"].tolist() for _ in range(2)] == [[21, 19]] * 2
    assert server.requests == 1


def test_a_download_that_fails_twice_is_tried_a_third_time(server):
    server.failures = 2
    assert len(datasets.load_chlamydia()) == 2
    assert server.requests == 3


def test_a_download_with_the_wrong_checksum_is_not_kept(server, tmp_path):
    server.content = b"chlam,age\n1,1\n"
    with pytest.raises(GtorchError, match="wrong checksum"):
        datasets.load_chlamydia()
    assert not list((tmp_path / "cache").iterdir())


def test_with_no_network_it_says_where_to_get_the_file(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(GtorchError, match=f"Get the file from {datasets.CHLAMYDIA_URL}.*GTORCH_CHLAMYDIA"):
        datasets.load_chlamydia()


def test_a_local_copy_is_used_if_it_is_the_right_file(server, tmp_path, monkeypatch):
    (tmp_path / "copy.csv").write_bytes(CONTENT.replace(b"\n", b"\r\n"))
    (tmp_path / "other.csv").write_bytes(CONTENT + b"1,30\n")
    monkeypatch.setenv("GTORCH_CHLAMYDIA", str(tmp_path / "copy.csv"))
    assert len(datasets.load_chlamydia()) == 2
    assert server.requests == 0
    with pytest.raises(GtorchError, match="not the authors' file"):
        datasets.load_chlamydia(tmp_path / "other.csv")


def test_the_checksum_is_the_authors_files():
    assert len(datasets.load_chlamydia(outside("real/chlamydia.csv"))) == 1251
