import browsers
import pytest
from browsing import Server, Tab


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    with browsers.started(request.param) as started:
        yield started


@pytest.fixture
def server():
    yield (started := Server())
    started.stop()


@pytest.fixture
def tab(browser):
    """It fails on a script's error, and on any request that the server's content security policy stops."""
    yield Tab(browser)
    faults = browser.evaluate("window.faults ?? []")
    browser.goto("about:blank")
    assert faults == []
