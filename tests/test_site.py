"""The manual's site, as a browser shows it."""

import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urldefrag

import nbformat
import pytest
from selenium.webdriver.support.wait import WebDriverWait

from cases import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, ROOT / "docs/build_site.py", folder], check=True)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_every_link_and_figure_of_every_page_is_there(site, browser):
    (folder, address), anchors, links = site, {}, set()
    for page in (own for own in folder.rglob("*.html") if own.name != "404.html"):
        browser.get(here := address + page.relative_to(folder).as_posix())
        anchors[here] = set(browser.execute_script("return [...document.querySelectorAll('[id]')].map(own => own.id)"))
        links |= set(browser.execute_script("return [...document.links].map(own => own.href)"))
        assert all(browser.execute_script("return [...document.images].map(own => own.naturalWidth)")), here
        assert all(
            own.startswith(address)
            for own in browser.execute_script("return performance.getEntriesByType('resource').map(own => own.name)")
        )
    assert len(anchors) > 25
    for target, anchor in (urldefrag(own) for own in links if own.startswith(address)):
        assert (folder / unquote(target.removeprefix(address))).exists(), target
        assert not anchor or unquote(anchor) in anchors[target], (target, anchor)


@pytest.mark.parametrize(("words", "page"), [("vector index", "prevalence.html"), ("minibatches", "api.html")])
def test_search_finds_a_page(words, page, site, browser):
    browser.set_window_size(1400, 900)
    browser.get(site[1])
    browser.find_element("css selector", "input[name=query]").send_keys(words)
    script = "return [...document.querySelectorAll('.md-search-result__link')].map(own => own.href).join(' ')"
    assert WebDriverWait(browser, 30).until(lambda own: f"docs/{page}" in own.execute_script(script))


def test_each_tutorial_is_a_notebook_without_stale_outputs(site):
    for page in (ROOT / "tutorials").glob("[0-9]*.md"):
        notebook = nbformat.read(site[0] / "tutorials" / f"{page.stem}.ipynb", 4)
        assert sum(cell.cell_type == "code" for cell in notebook.cells) == page.read_text("utf-8").count("```python")
        assert not any("figures/" in cell.source for cell in notebook.cells)
