"""Servers for the tests, on loopback alone, and the problems that they serve."""

import asyncio
import contextlib
import csv
import ctypes
import os
import re
import shutil
import sys
from pathlib import Path

import httpx
import pytest
import torch
from processes import Process, wait_for
from torch.distributions import Bernoulli, Categorical, Normal

import lightning_vsoed as vsoed
from lightning_vsoed.cli.main import main
from lightning_vsoed.serve.app import make_app
from lightning_vsoed.serve.folder import Folder
from lightning_vsoed.serve.store import Store

UNIT, SLOPE = {"x": vsoed.Interval(0, 1)}, {"a": Normal(0.0, 1.0)}
SIDES = {"side": vsoed.Choice(["=1+1", "grün, <b>"])}
MARKUP = "<img src=x onerror=document.title=1>"


def _line(p, d):
    return {"y": Normal(p["a"] * d["x"], 0.3)}


def _dosed(p, d, context):
    level = p["a"] * d["dose"] * 70 / context["weight"]
    return {"level": Normal(level, 0.3), "nausea": Bernoulli(logits=level - 1)}


def _choose(p, d):
    lean = p["a"] * (d["side"] - 0.5)
    return {MARKUP: Categorical(logits=torch.stack([lean, -lean, 0 * lean], -1))}


line = vsoed.Problem(vsoed.Model(_line, SLOPE), UNIT, 6)
plates = vsoed.Problem(vsoed.Model(_line, SLOPE), UNIT, 6, batch=3)
samples = vsoed.Problem(vsoed.Model(_line, SLOPE), {"x": vsoed.Times(0, 1, min_gap=0.1)}, 4, batch=2)
yes_or_no = vsoed.Problem(vsoed.Model(lambda p, d: {"seen": Bernoulli(logits=p["a"] - d["x"])}, SLOPE), UNIT, 6)
assay = vsoed.Problem(
    vsoed.Model(lambda p, d: {"y": vsoed.Censored(Normal(5 + 4 * p["a"] * d["x"], 0.5), below=2, above=9)}, SLOPE),
    UNIT,
    6,
)
dosing = vsoed.Problem(
    vsoed.Model(_dosed, SLOPE),
    {"dose": vsoed.Interval(0, 2)},
    8,
    context={"weight": Normal(70.0, 9.0)},
    units={"weight": "kg", "dose": "mg"},
)
awkward = vsoed.Problem(
    vsoed.Model(_choose, SLOPE),
    SIDES,
    4,
    labels={MARKUP: ["+left", "@right", "unsure"]},
)
items = vsoed.Problem(
    vsoed.Model(lambda p, d: {"right": Bernoulli(logits=2 * (p["a"] - d["hardness"]))}, SLOPE),
    {
        "item": vsoed.Candidates(
            {"name": [f"Q{i}" for i in range(20)], "hardness": torch.linspace(-2, 2, 20)}, repeats=False
        )
    },
    5,
)


class Stepper(vsoed.Advisor):
    """Quick designs for one interval, which depend on each earlier result and on ``shift``."""

    plans_ahead = True

    def __init__(self, problem, shift=0.0, **options):
        super().__init__(problem, **options)
        self.shift = shift

    def propose(self, history):
        turns = 0.1234567 + self.shift + 0.3 * history.stage + 0.07 * history.observations.nan_to_num().sum((1, 2))
        return (turns % 1)[:, None]


stepper = Stepper(line)


class Direct(httpx.BaseTransport):
    """Hands each request to the app, with no socket."""

    def __init__(self, app):
        self.inner = httpx.ASGITransport(app, raise_app_exceptions=False)

    def handle_request(self, request):
        async def answered():
            answer = await self.inner.handle_async_request(request)
            return httpx.Response(answer.status_code, headers=answer.headers, content=await answer.aread())

        return asyncio.run(answered())


class Client(httpx.Client):
    def ask(self, name="a", **query):
        return self.get(f"/experiments/{name}", params=query).json()

    def tell(self, stage, observation, name="a", status=200, **more):
        answer = self.post(f"/experiments/{name}/results", json={"stage": stage, "observation": observation} | more)
        assert answer.status_code == status, answer.text
        return answer.json()

    def undo(self, stage, status=200):
        answer = self.delete(f"/experiments/a/results/{stage}")
        assert answer.status_code == status, answer.text
        return answer.json()

    def runs(self, name="a"):
        return self.get(f"/experiments/{name}/runs").json()

    def save(self, run, observation, status=200, name="a", **more):
        body = {"version": run["version"], "observation": observation} | more
        answer = self.put(f"/experiments/{name}/runs/{run['id']}", json=body)
        assert answer.status_code == status, answer.text
        return answer.json()

    def take_back(self, run, status=204, **query):
        answer = self.delete(f"/experiments/a/runs/{run['id']}", params={"version": run["version"]} | query)
        assert answer.status_code == status, answer.text
        return answer.text


def rows(name="a"):
    return list(csv.DictReader(Path(f"lab/{name}.csv").read_text("utf-8-sig").splitlines()))


def column(heading, name="a"):
    return [row[heading] for row in rows(name)]


@contextlib.contextmanager
def client_of(advisor, until=None, accept_changes=False, **access):
    """A server on the folder ``lab``, in this process. A problem gets a planner."""
    advisor = vsoed.Planner(advisor, particles=256) if isinstance(advisor, vsoed.Problem) else advisor
    with contextlib.closing(Folder("lab")) as folder:
        app = make_app(Store(advisor, folder, until, accept_changes), "", **access)
        yield Client(transport=Direct(app), base_url="http://127.0.0.1:8765")


def _main_without_privileges(args):
    """Root would write to a read-only folder. Without its capabilities, it obeys permissions as any owner does."""
    if sys.platform == "linux" and os.geteuid() == 0:
        version_and_pid, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(version_and_pid, none) == 0
    return main(args)


@contextlib.contextmanager
def served(*args, folder="lab"):
    """``vsoed serve`` in a process of its own. Gives its address and the process."""
    with Process(_main_without_privileges, ["serve", *map(str, args), "--dir", folder, "--port", "0"]) as process:
        wait_for(lambda: "Ctrl-C" in process.printed(), process)
        yield re.search(r"http://\S+", process.printed())[0], process


def program(*names):
    """Its path. Without it the test is skipped, but not in CI."""
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    assert not os.environ.get("CI"), f"CI must install {names[0]}."
    pytest.skip(f"{names[0]} is not installed")
