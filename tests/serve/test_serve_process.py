"""``vsoed serve`` as a real process on loopback: the manual's clients, kills and a full disk."""

import os
import re
import resource
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from problems import ROOT
from serving import Client, program, served

pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")


@pytest.fixture
def policy(decay_policy):
    decay_policy.save("policy.safetensors")
    return Path("policy.safetensors").resolve()


COMMANDS = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"], "js": ["node", "--input-type=module", "-e"]}


def run_client(language, address, measurement=None):
    """The manual's client, perhaps with another expression for its measurement."""
    if needs := {"sh": "curl", "js": "node"}.get(language):
        program(needs)
    clients = (ROOT / "docs" / "serve.md").read_text(encoding="utf-8").partition("## Clients")[2]
    code = re.search(rf"```{language}\n(.*?)```", clients, re.DOTALL)[1].replace("http://127.0.0.1:8765/", address)
    code = re.sub(r"[Mm]ath\.exp\(.*?\)", measurement, code) if measurement else code
    direct = os.environ | {"no_proxy": "*", "NO_PROXY": "*"}
    return subprocess.run([*COMMANDS[language], code], capture_output=True, text=True, timeout=120, env=direct)


@pytest.mark.parametrize(("language", "rows"), [("sh", 1), ("python", 5), ("js", 5)])
def test_the_manuals_client_runs(policy, decay_policy, language, rows):
    with served(policy) as (address, process):
        result = run_client(language, address)
        os.kill(process.process.pid, signal.SIGTERM)
        assert process.result().returncode == 0
    assert result.returncode == 0 and "amplitude" in result.stdout, result.stderr
    (file,) = Path("lab").glob("*.csv")
    assert decay_policy.start(file).stage == rows


@pytest.mark.parametrize(("language", "nan"), [("python", "math.nan"), ("js", "NaN")])
def test_the_manuals_client_stops_at_a_nan_and_prints_warnings(policy, language, nan):
    with served(policy) as (address, _):
        assert run_client(language, address, nan).returncode and not list(Path("lab").glob("*.csv"))
        assert "Check its unit" in run_client(language, address, "40").stderr


def test_kills_under_load_lose_and_double_nothing(policy):
    found = runpy.run_path(ROOT / "benchmarks" / "serve.py")["kills"](policy, Path("lab").resolve(), count=4, seed=1)
    assert found["acknowledged"] >= 4 * 8


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_write_that_is_cut_short_loses_nothing(policy):
    with served(policy) as (address, process), httpx.Client(base_url=address, trust_env=False, timeout=60) as client:

        def post(stage):
            return client.post("/experiments/a/results", json={"stage": stage, "observation": {"signal": 0.5}})

        assert post(0).status_code == 200
        before, limits = Path("lab/a.csv").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(process.process.pid, resource.RLIMIT_FSIZE, (len(before) + 5, limits[1]))
        assert post(1).status_code == 507 and Path("lab/a.csv").read_bytes() == before
        resource.prlimit(process.process.pid, resource.RLIMIT_FSIZE, limits)
        assert post(1).json()["stage"] == 2
        endless = (b" " * 2**16 for _ in range(17))  # with no stated length
        assert client.post("/experiments/a/results", content=endless).status_code == 413


def test_a_protocol_is_served_row_by_row_with_a_posterior():
    Path("plan.csv").write_text("x,replicates\n0.25,2\n1,4\n")
    with served("--problem", "serving:line", "--protocol", "plan.csv") as (address, _):
        client = Client(base_url=address, trust_env=False, timeout=90)
        assert client.get("/problem").json()["title"] == "Designs by the protocol plan.csv for serving:line"
        answers = [client.ask(), *(client.tell(stage, {"y": 0.1}) for stage in range(6))]
    assert [answer["design"] for answer in answers] == [{"x": 0.25}] * 2 + [{"x": 1}] * 4 + [None]
    assert answers[-1]["posterior"]["parameters"]["a"]["mean"] == pytest.approx(0.45 / 4.215, abs=0.02)
