import os
import shutil

import matplotlib
import pytest
import torch

matplotlib.use("Agg")
# The problems are small, and the suite runs in several processes.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def browser():
    from selenium import webdriver

    binary, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (binary and driver):
        (pytest.fail if os.environ.get("GTORCH_REQUIRE_BROWSER") else pytest.skip)(
            "chromium and chromedriver are not installed"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"]
    for flag in [
        "--headless",
        "--no-first-run",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(f"--disable-{name}" for name in quiet),
    ]:
        options.add_argument(flag)
    if os.name == "posix" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
