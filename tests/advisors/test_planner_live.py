"""The planner at the bench: pending results, rows that it cannot explain, and ``vsoed plan``."""

import json
import math
import warnings
from pathlib import Path

import problems
import pytest
import torch
from planning import LINE, UNIT, problem_of
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.inference import cache
from lightning_vsoed.inference.particles import ParticleFilter

SCRIPT = """
from torch.distributions import Normal
import lightning_vsoed as vsoed

def observe(p, d):
    print("simulating")
    return {"y": Normal(p["a"] * d["x"], 0.1)}

problem = vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"x": vsoed.Interval(0, 2)}, 2)
implicit = vsoed.Model(lambda p, d: {"y": p["a"]}, {"a": Normal(0.0, 1.0)})
samples = vsoed.Problem(implicit, {"x": vsoed.Interval(0, 2)}, 2)
"""


def test_designs_asked_together_complement_each_other_and_are_told_in_any_order():
    planner = vsoed.Planner(vsoed.Problem(LINE, {"x": vsoed.Interval(-1, 1)}, 5))
    experiment = planner.start()
    one, other = experiment.ask(2)
    assert sorted([one["x"], other["x"]]) == pytest.approx([-1, 1], abs=0.03)
    experiment.tell({"y": 1 + other["x"]}, other)
    third, fourth = experiment.ask(2)
    assert sorted([third["x"], fourth["x"]]) == pytest.approx([-1, 1], abs=0.03)
    experiment.tell({"y": 1 + one["x"]}, one)
    before = experiment.posterior().summary()
    assert [before["parameters"][name]["mean"] for name in "ab"] == pytest.approx([1, 1], abs=0.02)
    with pytest.warns(vsoed.VsOEDWarning, match="no result"):
        experiment.tell(None, third)
    assert experiment.posterior().summary() == before and experiment.pending == [fourth]


def test_a_surprising_result_is_named_by_every_way_in_and_still_weighed():
    planner = vsoed.Planner(problem_of(lambda p, d: {"y": Normal(p["a"], 0.1)}, horizon=4))
    designs, seen = torch.ones(2, 3, 1), torch.tensor([[1.0, 1.1, 1.0], [1.0, 1.1, 3.0]])[..., None]
    for call in (planner.design, planner.posterior):
        with pytest.warns(vsoed.VsOEDWarning, match="History 1, row 3: the model can hardly explain") as caught:
            call(designs, seen)
        assert len(caught) == 1
    experiment = planner.start([{"x": 1, "y": 1.0}])
    with pytest.warns(vsoed.VsOEDWarning, match="row 2: the model can hardly explain"):
        experiment.tell({"y": 3.0})
    experiment.undo()
    with warnings.catch_warnings(action="error"):
        experiment.posterior()


def test_a_result_too_far_to_follow_gives_a_warning_and_no_nan():
    planner = vsoed.Planner(problem_of(lambda p, d: {"y": Normal(p["a"], 0.1)}), particles=128)
    with pytest.warns(vsoed.VsOEDWarning, match="row 1: the particles cannot explain.*not reliable"):
        experiment = planner.start([{"x": 1, "y": 900.0}])
        found = experiment.posterior().summary()["parameters"]["a"]
    assert 0 <= experiment.ask()["x"] <= 1 and found["sd"] > 0


def test_a_result_that_no_parameters_give_is_refused_and_nothing_is_lost():
    experiment = vsoed.Planner(problem_of(lambda p, d: {"y": Uniform(p["a"], p["a"] + 1)}), particles=128).start()
    experiment.tell({"y": 0.0})
    with pytest.raises(vsoed.InputError, match="row 2: the particles cannot explain"):
        experiment.tell({"y": 1.5})
    experiment.tell({"y": 0.5})
    assert experiment.stage == 2 and -0.5 < experiment.posterior().summary()["parameters"]["a"]["mean"] < 0


def test_a_model_that_cannot_give_a_result_is_ruled_out():
    models = [
        vsoed.Model(lambda p, d, width=width: {"y": Uniform(p["a"], p["a"] + width)}, {"a": Uniform(0.0, 1.0)})
        for width in (1, 3)
    ]
    with warnings.catch_warnings(action="error"):
        experiment = vsoed.Planner(vsoed.Problem(models, UNIT, 2), particles=128).start([{"x": 1, "y": 2.5}])
    summary = experiment.posterior().summary()
    assert summary["models"]["model 1"] == {"probability": 0, "parameters": {}, "predictions": {}}
    assert summary["model"] == "model 2" and experiment.ask() is not None


def test_the_command_answers_as_the_planner_does(cli):
    Path("slope.py").write_text(SCRIPT)
    Path("results.csv").write_text("x,y\n2,1.0\n2,1.2\n")
    status, out, _ = cli("plan", "--problem", "slope.py")
    assert status == 0 and out.startswith("Experiment 1 of 2: x = 2")
    status, out, err = cli("plan", "--problem", "slope.py", "results.csv", "--json", "--horizon", 5, "--count", 2)
    found = json.loads(out)
    assert (status, found["stage"], found["horizon"], len(found["designs"])) == (0, 2, 5, 2) and "simulating" in err
    assert found["posterior"]["parameters"]["a"]["mean"] == pytest.approx(440 / 801, abs=0.003)
    assert "You can stop" in cli("plan", "--problem", "slope.py", "results.csv", "--until", "a=0.05", "--horizon", 5)[1]


def test_the_command_takes_a_shipped_policy(cli):
    status, out, _ = cli("plan", "-c", "source", "--policy", "source", "--particles", 256, "--json")
    assert status == 0 and set(json.loads(out)["design"]) == {"x", "y"}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "No problem is given"),
        (["--problem", "slope.py:samples"], "vsoed.train"),
        (["--problem", "slope.py", "--policy", "source"], "not the one that the policy was trained for"),
        (["--problem", "slope.py", "--goal", "modle=1"], "goal is"),
        (["--problem", "slope.py", "wrong.csv"], "wrong.csv, row 3: the particles cannot explain"),
    ],
)
def test_the_command_refuses_by_name(cli, args, message):
    Path("slope.py").write_text(SCRIPT)
    Path("wrong.csv").write_text("x,y\n2,1.0\n2,1e30\n")
    status, out, err = cli("plan", *args)
    assert (status, out) == (2, "") and message in err


def test_an_undo_in_a_long_history_takes_in_few_results_again_and_changes_nothing(monkeypatch):
    problem, rows = problems.linear(horizon=50), [{"d": 0.5 + i / 100, "y": 0.1 * math.sin(i)} for i in range(36)]
    experiment = vsoed.Planner(problem, particles=128).start(rows)
    taken, update = [], ParticleFilter._update
    monkeypatch.setattr(ParticleFilter, "_update", lambda *given: taken.append(given[-1].stage) or update(*given))
    experiment.undo()
    assert taken == [33, 34, 35]
    monkeypatch.setattr(cache, "MILESTONE", 1000)
    assert experiment.ask() == vsoed.Planner(problem, particles=128).start(rows[:-1]).ask()
