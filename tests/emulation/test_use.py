"""An emulator's file, its commands, the examples, clusters, and the advice on a slow simulator."""

import json
import runpy
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from problems import ROOT
from scipy import stats
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.emulation.calls import CallFile, concatenated

pytestmark = pytest.mark.filterwarnings("ignore:The emulator's")
FIXTURES = ROOT / "tests" / "fixtures" / "emulator-1"
PROBLEMS = runpy.run_path(str(FIXTURES / "emulated.py"))


def problem(observe, prior=None, horizon=10):
    return vsoed.Problem(vsoed.Model(observe, prior or {"a": Normal(0.0, 1.0)}), {"x": vsoed.Interval(0, 1)}, horizon)


def stored(name):
    return vsoed.EmulatedProblem.load(FIXTURES / f"{name}.safetensors", PROBLEMS[name])


@pytest.mark.parametrize("name", ["solver", "sampler"])
def test_a_file_of_version_1_gives_the_likelihood_that_it_did_and_is_saved_again_whole(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    stored(name).save("again.safetensors")
    for fast in (stored(name), vsoed.EmulatedProblem.load("again.safetensors", PROBLEMS[name])):
        laws = fast.models[0].observe({key: torch.tensor(x) for key, x in expected["p"].items()}, {"x": torch.ones(2)})
        found = {key: law.log_prob(torch.ones(2)).tolist() for key, law in laws.items()}
        assert found == {key: pytest.approx(x, abs=1e-3) for key, x in expected["log_prob"].items()}
        assert fast.accuracy.calls == 1000


def test_a_foreign_cut_newer_or_misshapen_file_is_refused():
    path = FIXTURES / "solver.safetensors"
    tensors, metadata = safetensors.torch.load_file(path), safetensors.safe_open(path, "pt").metadata()
    for content, message in (
        (path.read_bytes()[:-9], "cut short"),
        (safetensors.torch.save(tensors), "not an emulator file"),
        (safetensors.torch.save(tensors, metadata | {"format_version": "2"}), "Upgrade"),
        (safetensors.torch.save(tensors, metadata | {"record": "{}"}), "damaged"),
        (safetensors.torch.save(tensors | {"0.1": torch.ones(2, 2)}, metadata), "weights do not fit"),
    ):
        Path("bad").write_bytes(content)
        with pytest.raises(vsoed.InputError, match=message):
            vsoed.EmulatedProblem.load("bad", PROBLEMS["solver"])


def test_a_file_refuses_another_problem_and_warns_of_another_simulator(no_fit):
    def observe(p, design):
        return {"y": Normal(p["a"], 1.0)}

    vsoed.emulate(problem(observe), 200, progress=False).save("own")
    for prior, message in (({"b": Normal(0.0, 1.0)}, "another problem"), ({"a": Normal(0.0, 9.0)}, "prior is wider")):
        with pytest.raises(vsoed.InputError, match=message):
            vsoed.EmulatedProblem.load("own", problem(observe, prior))
    with pytest.warns(vsoed.VsOEDWarning, match="not the one that it learned"):
        vsoed.EmulatedProblem.load("own", problem(lambda p, design: {"y": Normal(p["a"], 2.0)}))


def test_the_commands_write_an_emulator_plan_with_it_and_refine_it_around_a_history(cli, effort):
    effort(0.03)
    given = ("--problem", f"{FIXTURES / 'emulated.py'}:solver")
    status, out, _ = cli("emulate", *given, "--calls", 200, "--out", "first")
    assert status == 0 and "200 calls of a solver" in out and "90% coverage" in out
    Path("history.csv").write_text("x,y\n1,0.9\n1,1.1\n0.1,<-0.5\n")
    more = ("--calls", 100, "--around", "history.csv", "--emulator", "first", "--out", "second")
    assert "300 calls of a solver" in cli("emulate", *given, *more)[1]
    emulated, exact = (
        json.loads(cli("plan", *given, *x, "history.csv", "--json")[1]) for x in (["--emulator", "second"], [])
    )
    assert emulated["design"]["x"] > 0.9
    means = [x["posterior"]["parameters"]["a"]["mean"] for x in (emulated, exact)]
    assert means[0] == pytest.approx(means[1], abs=0.05)
    assert "emulated: by an emulator fitted to 300 calls" in cli("check", *given, "--emulator", "second")[1]


def test_a_protocol_is_found_on_an_emulator_and_has_a_posterior():
    protocol = vsoed.optimize_protocol(stored("solver"), minutes=0.02, progress=False)
    assert sum(row["x"] for row in protocol.rows) > 8.5  # the best is 1 each time
    found = protocol.start([row | {"y": 0.8 * row["x"]} for row in protocol.rows]).posterior().summary()
    assert found["parameters"]["a"]["mean"] == pytest.approx(0.8, abs=0.05)


def test_a_policy_trains_on_dependent_results_and_its_file_says_that_they_were_emulated():
    vsoed.train(stored("sampler"), iterations=2, progress=False).save("policy")
    policy = vsoed.Policy.load("policy")
    assert policy.spec.emulation.calls == 1000 and policy.observation_names == ["choice", "time"]


@pytest.mark.parametrize(("name", "calls", "share"), [("slow_ode", 400, 0.15), ("gillespie", 2000, 0.3)])
def test_an_example_without_torch_finds_its_truth(name, calls, share, effort, monkeypatch):
    effort(share)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    path = ROOT / "examples" / f"{name}.py"
    assert "torch" not in path.read_text()
    experiment, truth = runpy.run_path(str(path))["run"](calls)
    found = experiment.posterior().summary()["parameters"]
    assert all(abs(found[key]["mean"] - value) < 3 * found[key]["sd"] for key, value in truth.items())
    first = next(iter(truth))
    assert found[first]["sd"] < 0.6 * float(experiment.advisor.problem.models[0].sample(4000)[first].std())


def test_a_dask_cluster_and_threads_give_the_same_calls_as_this_process(no_fit):
    distributed = pytest.importorskip("distributed")

    def observe(p, design, rng):
        if p["a"] > 2:
            raise ArithmeticError("too stiff")
        return {"y": p["a"] * design["x"] + rng.normal()}

    def results(folder, **where):
        with pytest.warns(vsoed.VsOEDWarning, match="raised ArithmeticError: too stiff"):
            vsoed.emulate(problem(vsoed.per_sample(observe, **where)), 60, store=folder, progress=False)
        calls = concatenated([x for x in CallFile(Path(folder, "model-1", "prior.jsonl")).batches if x.results])
        return calls[calls.inputs["number"].argsort()].results["y"].arrays["draws"]

    own = results("own", workers=0)
    with ThreadPoolExecutor(3) as threads:
        assert results("threads", executor=threads).equal(own)
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        assert results("dask", executor=client.get_executor()).equal(own)


def test_a_slow_simulator_is_timed_in_a_few_calls_and_hours_are_announced_before_they_start():
    calls = []

    def observe(p, design):
        calls.append(time.sleep(0.02))
        return {"y": stats.norm(p["a"] * design["x"], 0.1)}

    slow = problem(vsoed.per_sample(observe, workers=0))
    assert "vsoed.emulate(problem, calls=5000)" in vsoed.check(slow) and len(calls) < 50
    for start in (vsoed.Planner, vsoed.train):
        calls.clear()
        with warnings.catch_warnings(), pytest.raises(vsoed.VsOEDWarning, match=r"hours in all.*Emulate it first"):
            warnings.simplefilter("error", vsoed.VsOEDWarning)
            start(slow)
        assert len(calls) < 150
