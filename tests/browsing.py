"""A server in a thread whose answers can be held back or lost, and a tab of a browser that uses it."""

import asyncio
import contextlib
import json
import re
import threading

import serving
import uvicorn
from browsers import PATIENCE, until

import lightning_vsoed as vsoed
from lightning_vsoed.serve.app import make_app
from lightning_vsoed.serve.folder import Folder
from lightning_vsoed.serve.server import listen
from lightning_vsoed.serve.store import Store


class Server:
    """On loopback. ``client`` is another user of it, whose requests are never disturbed."""

    def __init__(self):
        self.held, self.lost, self.folder = set(), set(), None
        listener = listen("127.0.0.1", 0)
        self.address = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        config = uvicorn.Config(self.answer, log_level="critical", lifespan="off", ws="none", interface="asgi3")
        self.uvicorn = uvicorn.Server(config)
        self.thread = threading.Thread(target=self.uvicorn.run, args=([listener],))
        self.thread.start()

    def start(self, advisor, rule=None, **access):
        """A problem gets quick designs and no posterior. A second call is a restart."""
        if self.folder:
            self.folder.close()
        self.folder = Folder("lab")
        advisor = serving.Stepper(advisor) if isinstance(advisor, vsoed.Problem) else advisor
        self.app = make_app(Store(advisor, self.folder, rule), "Designs for a test", **access)
        self.client = serving.Client(base_url=self.address, trust_env=False, timeout=PATIENCE, headers={"Other": "1"})
        return self.client

    def stop(self):
        self.held.clear()
        self.uvicorn.should_exit = self.uvicorn.force_exit = True
        self.thread.join()
        self.folder.close()

    @contextlib.contextmanager
    def holding(self, pattern):
        """Requests such as "PUT /experiments/a/runs/..." that fit ``pattern`` wait until the block ends."""
        self.held.add(pattern)
        yield
        self.held.discard(pattern)

    def lose_answer(self, pattern):
        """The next request that fits takes effect, but its answer breaks off."""
        self.lost.add(pattern)

    async def answer(self, scope, receive, send):
        async def nowhere(message):
            pass

        request = "" if (b"other", b"1") in scope["headers"] else f"{scope['method']} {scope['path']}"
        while any(re.search(pattern, request) for pattern in list(self.held)):
            await asyncio.sleep(0.01)
        lost = {pattern for pattern in self.lost if re.search(pattern, request)}
        self.lost -= lost
        await self.app(scope, receive, nowhere if lost else send)
        if lost:
            await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"9")]})


class Tab:
    """What a user does and sees. Each step waits until it is possible."""

    def __init__(self, browser):
        self.browser, self.type = browser, browser.type

    def each(self, selector, expression="node.innerText"):
        """The value of ``expression`` for each ``node`` that fits and is shown."""
        nodes = f"[...document.querySelectorAll({json.dumps(selector)})].filter((node) => node.checkVisibility())"
        return self.browser.evaluate(f"{nodes}.map((node) => {expression})")

    def open(self, address, heading=None, name="a"):
        self.browser.goto("about:blank")
        self.browser.goto(f"{address}#name={name}" if name else address)
        if heading:
            self.at(heading)

    def shows(self, selector, text):
        until(lambda: " ".join(" ".join(self.each(selector, "node.textContent")).split()), lambda found: text in found)

    def has(self, selector, count=1):
        until(lambda: len(self.each(selector)), count)

    def holds(self, selector, value):
        until(lambda: self.each(selector, "node.value"), [value])

    def focused(self, selector):
        until(lambda: self.each(selector, "node === document.activeElement"), [True])

    def at(self, heading):
        """Waits until ``heading`` is shown, and the page has the effect of all its changes."""
        self.shows("#heading", heading)
        settled = "state.outbox.every((change) => change.error)"
        until(
            lambda: self.browser.evaluate(
                f"import(location.origin + '/page/state.js').then(({{ state }}) => {settled})"
            )
        )

    def keys(self, *names):
        for name in names:
            self.browser.key(name)

    def enter(self, text):
        self.type(text)
        self.keys("Enter")

    def rested(self):
        self.has('[aria-disabled="true"]', 0)

    def click(self, selector, text="", count=1):
        """On the first that fits, and holds ``text`` in its content or its label."""
        named = f"(node.ariaLabel ?? node.textContent).includes({json.dumps(text)})"
        middle = """(
            node.scrollIntoView({ block: "center" }),
            ((box) => [box.x + box.width / 2, box.y + box.height / 2])(node.getBoundingClientRect())
        )"""
        x, y = until(lambda: next(filter(None, self.each(selector, f"{named} && {middle}")), None))
        self.browser.click(x, y, count)

    def press(self, text, count=1):
        self.rested()
        self.click("button", text, count)

    def fill(self, selector, text):
        self.click(selector)
        self.each(selector, "node.select()")
        self.type(text)

    def poll(self):
        """Has the page ask now what it asks every three seconds."""
        self.browser.evaluate("import(location.origin + '/page/actions.js').then(({ refresh }) => refresh())")

    def fits(self):
        return self.browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
