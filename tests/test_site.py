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

ANCHORS = "return [...document.querySelectorAll('[id]')].map(element => element.id)"
LINKS = "return [...document.links].map(link => link.href)"
IMAGE_WIDTHS = "return [...document.images].map(image => image.naturalWidth)"
RESOURCES = "return performance.getEntriesByType('resource').map(resource => resource.name)"
SEARCH_RESULTS = "return [...document.querySelectorAll('.md-search-result__link')].map(link => link.href).join(' ')"


@pytest.fixture(scope="module")
def site_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, ROOT / "docs/build_site.py", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def site_address(site_folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site_folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_every_link_and_figure_of_every_page_is_there(site_folder, site_address, browser):
    anchors = {}
    links = set()
    for page in site_folder.rglob("*.html"):
        if page.name == "404.html":
            continue
        url = site_address + page.relative_to(site_folder).as_posix()
        browser.get(url)
        anchors[url] = set(browser.execute_script(ANCHORS))
        links.update(browser.execute_script(LINKS))
        assert all(browser.execute_script(IMAGE_WIDTHS)), url
        assert all(resource.startswith(site_address) for resource in browser.execute_script(RESOURCES)), url
    assert len(anchors) > 25

    for link in links:
        if link.startswith(site_address):
            target, anchor = urldefrag(link)
            assert (site_folder / unquote(target.removeprefix(site_address))).exists(), target
            assert not anchor or unquote(anchor) in anchors[target], link


@pytest.mark.parametrize(("words", "page"), [("vector index", "prevalence.html"), ("minibatches", "api.html")])
def test_search_finds_a_page(words, page, site_address, browser):
    browser.set_window_size(1400, 900)
    browser.get(site_address)
    browser.find_element("css selector", "input[name=query]").send_keys(words)
    assert WebDriverWait(browser, 30).until(lambda driver: f"docs/{page}" in driver.execute_script(SEARCH_RESULTS))


def test_each_tutorial_is_a_notebook_without_stale_outputs(site_folder):
    for page in (ROOT / "tutorials").glob("[0-9]*.md"):
        notebook = nbformat.read(site_folder / "tutorials" / f"{page.stem}.ipynb", as_version=4)
        n_code_cells = sum(cell.cell_type == "code" for cell in notebook.cells)
        assert n_code_cells == page.read_text("utf-8").count("```python")
        assert not any("figures/" in cell.source for cell in notebook.cells)
