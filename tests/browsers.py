"""The system's Chromium and Firefox, headless, behind the same few methods. Each has one tab."""

import contextlib
import itertools
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright
from serving import program
from websockets.sync.client import connect

PATIENCE = 90  # seconds, for a loaded machine; nothing waits that long unless it fails
SIZE = {"width": 390, "height": 800}  # of a phone
KEEP_FAULTS = """() => {
    window.faults = [];
    addEventListener("error", (event) => faults.push(event.message));
    addEventListener("unhandledrejection", (event) => faults.push(String(event.reason)));
    addEventListener("securitypolicyviolation", (event) => faults.push(event.violatedDirective));
}"""


def until(read, wanted=bool):
    """What ``read()`` gives, once that is ``wanted``: a value, or a function that judges one."""
    deadline = time.monotonic() + PATIENCE
    while not (wanted(found := read()) if callable(wanted) else (found := read()) == wanted):
        assert time.monotonic() < deadline, f"It stayed {found!r}."
        time.sleep(0.03)
    return found


class Chromium:
    """Through Playwright."""

    def __init__(self, closing):
        path, playwright = program("chromium", "chromium-browser", "google-chrome"), sync_playwright()
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        browser = closing.enter_context(playwright).chromium.launch(
            executable_path=path, args=[*quiet, "--no-proxy-server"]
        )
        closing.callback(browser.close)
        self.page = browser.new_page(viewport=SIZE)
        self.page.set_default_timeout(1000 * PATIENCE)
        self.page.add_init_script(f"({KEEP_FAULTS})()")
        self.page.on("dialog", lambda dialog: dialog.accept())
        self.goto, self.evaluate = self.page.goto, self.page.evaluate
        self.type, self.key = self.page.keyboard.type, self.page.keyboard.press

    def click(self, x, y, count):
        self.page.mouse.click(x, y, click_count=count)


class Firefox:
    """Through WebDriver BiDi (https://w3c.github.io/webdriver-bidi/), since Playwright needs a Firefox of its own."""

    def __init__(self, closing):
        path, profile = program("firefox-esr", "firefox"), Path(closing.enter_context(tempfile.TemporaryDirectory()))
        # No name but this machine's is looked up, so its own background requests go nowhere.
        settings = {"network.proxy.type": 0, "network.dns.disabled": True, "focusmanager.testmode": True}
        (profile / "user.js").write_text("".join(f'user_pref("{k}", {json.dumps(v)});\n' for k, v in settings.items()))
        command = [path, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0", "about:blank"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = closing.enter_context(subprocess.Popen(command, env=os.environ | {"HOME": str(profile)}, **quiet))
        closing.callback(process.terminate)
        announced = profile / "WebDriverBiDiServer.json"
        port = json.loads(until(lambda: announced.exists() and announced.read_text()))["ws_port"]
        address = f"ws://127.0.0.1:{port}/session"
        self.socket = closing.enter_context(connect(address, proxy=None, open_timeout=PATIENCE, ping_interval=None))
        self.numbers = itertools.count()
        self.call("session.new", capabilities={"alwaysMatch": {"unhandledPromptBehavior": {"default": "accept"}}})
        self.context = self.call("browsingContext.create", type="tab")["context"]
        self.call("browsingContext.setViewport", context=self.context, viewport=SIZE)
        self.call("script.addPreloadScript", functionDeclaration=KEEP_FAULTS, contexts=[self.context])

    def call(self, method, **params):
        self.socket.send(json.dumps({"id": next(self.numbers), "method": method, "params": params}))
        answer = json.loads(self.socket.recv(PATIENCE))
        assert answer["type"] == "success", answer
        return answer["result"]

    def goto(self, url):
        self.call("browsingContext.navigate", context=self.context, url=url, wait="complete")

    def evaluate(self, expression):
        wrapped = f"(async () => JSON.stringify(await ({expression}) ?? null))()"
        answer = self.call("script.evaluate", expression=wrapped, target={"context": self.context}, awaitPromise=True)
        assert answer["type"] == "success", answer
        return json.loads(answer["result"]["value"])

    def type(self, text):
        self._act("key", [{"type": kind, "value": key} for key in text for kind in ("keyDown", "keyUp")])

    def key(self, name):
        self.type({"Enter": "\ue006", "Tab": "\ue004", "Space": " "}.get(name, name))

    def click(self, x, y, count):
        presses = [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")] * count
        self._act("pointer", [{"type": "pointerMove", "x": round(x), "y": round(y)}, *presses])

    def _act(self, kind, actions):
        self.call(
            "input.performActions", context=self.context, actions=[{"type": kind, "id": kind, "actions": actions}]
        )


@contextlib.contextmanager
def started(name):
    """Without that browser the test is skipped, but not in CI."""
    with contextlib.ExitStack() as closing:
        yield {"chromium": Chromium, "firefox": Firefox}[name](closing)
