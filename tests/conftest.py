"""Settings and fixtures for the whole suite."""

import os
import shutil

import matplotlib
import pytest
import torch

matplotlib.use("Agg")
# The problems are small, and the suite runs in several processes.
torch.set_num_threads(1)

# No window, and no traffic except to the tests' local servers.
BROWSER_FLAGS = (
    "--headless",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
)


@pytest.fixture(scope="session")
def browser():
    """Headless Chromium. Without it a test is skipped, or fails if GTORCH_REQUIRE_BROWSER is set."""
    from selenium import webdriver

    binary = shutil.which("chromium") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        reason = "chromium and chromedriver are not installed"
        if os.environ.get("GTORCH_REQUIRE_BROWSER"):
            pytest.fail(reason)
        pytest.skip(reason)

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in BROWSER_FLAGS:
        options.add_argument(flag)
    if os.name == "posix" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome
