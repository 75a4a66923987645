"""A valid result is kept whatever fails around it, and reaches other programs as it was."""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np
import pandas
import problems
import pytest
import torch
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed

UNIT, SLOPE = {"x": vsoed.Interval(0, 1)}, {"a": Normal(0.0, 1.0)}


class Failing(vsoed.Advisor):
    plans_ahead, failure = True, None

    def propose(self, history):
        return torch.full((len(history), 1), history.stage / 10)

    def diagnose(self, history):
        if self.failure:
            raise self.failure
        return []


def state(experiment):
    return experiment.history, experiment.pending, list(experiment.warnings), experiment.ask()


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, vsoed.SimulationError])
def test_a_tell_or_an_undo_that_fails_changes_nothing(failure):
    advisor = Failing(problems.linear(horizon=4))
    experiment = advisor.start()
    first, second, _ = experiment.ask(3)
    experiment.tell({"y": 2.0}, second)
    experiment.tell({"y": 1.0}, first)
    before, advisor.failure = state(experiment), failure
    for action in (lambda: experiment.tell({"y": 3.0}), experiment.undo):
        with pytest.raises(failure):
            action()
        assert state(experiment) == before
    advisor.failure = None
    assert [experiment.undo()["y"], experiment.undo()["y"]] == [1.0, 2.0]


def test_a_warning_that_is_turned_into_an_error_records_nothing():
    experiment = Failing(problems.linear()).start()
    with warnings.catch_warnings(action="error"), pytest.raises(vsoed.VsOEDWarning, match="no result for y"):
        experiment.tell(None)
    assert (experiment.stage, experiment.warnings) == (0, [])


@pytest.mark.parametrize(("goal", "stopped"), [(0.01, False), (0.5, True)])
def test_a_stopping_rule_goes_by_the_models_that_are_left(goal, stopped):
    def within(width):
        return lambda p, d: {"y": Uniform(p["a"] * d["x"] - width, p["a"] * d["x"] + width)}

    problem = vsoed.Problem([vsoed.Model(within(0.1), SLOPE), vsoed.Model(within(0.5), SLOPE)], UNIT, 6)
    rows = [{"x": 1.0, "y": 0.0}, {"x": 1.0, "y": 0.8}]  # a lies between 0.3 and 0.5, so its sd is 0.058
    experiment = vsoed.Planner(problem, particles=256).start(rows, until={"a": goal})
    assert experiment.stopped == stopped and (experiment.ask() is None) == stopped


def test_a_model_is_named_by_any_kind_of_index():
    posterior = vsoed.Planner(problems.two_models(), particles=256).start([{"d": 3.0, "y": 5.0}]).posterior()
    for index in (posterior.model_probabilities.argmax(), np.int64(0), np.str_("effect")):
        assert np.array_equal(posterior.to_dict(5, index)["theta"], posterior.to_dict(5, 0)["theta"])
    for wrong in (torch.tensor(2), torch.tensor(0.5), torch.tensor([0, 1]), np.array([0, 1])):
        with pytest.raises(vsoed.InputError, match="give one of"):
            posterior.sample(1, wrong)


@pytest.mark.parametrize(("label", "marked"), [("grün", True), ("green", False)])
def test_a_saved_history_has_a_byte_order_mark_where_excel_needs_one(label, marked):
    advisor = Failing(vsoed.Problem(problems.linear().models, {"d": vsoed.Choice([label, "red"])}, 2))
    for _ in range(2):  # the second time, the file is there
        advisor.start([{"d": label, "y": 1.0}]).save("history.csv")
    assert Path("history.csv").read_bytes() == codecs.BOM_UTF8 * marked + f"d,y\n{label},1.0\n".encode()
    assert advisor.start("history.csv").history == [{"d": label, "y": 1.0}]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_docs_hand_a_posterior_to_arviz_and_corner(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    import arviz
    import corner

    def observe(p, d):
        return {"y": Normal(p["a"] * d["x"] + 0 * p["w"][:, 0], 1.0)}

    model = vsoed.Model(observe, SLOPE | {"w": Normal(torch.tensor([5.0, -5.0]), 1.0)})
    experiment = vsoed.Planner(vsoed.Problem(model, UNIT, 2)).start([{"x": 1.0, "y": 2.0}])
    names = {"arviz": arviz, "corner": corner, "pandas": pandas, "vsoed": vsoed}
    names |= {"experiment": experiment, "observe": observe}
    page = (problems.ROOT / "docs/experiment.md").read_text(encoding="utf-8")
    exec(next(code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "arviz" in code), names)
    summary = names["summary"].loc[["a", "w[0]", "w[1]"]].astype(float)
    assert list(summary["mean"]) == pytest.approx([1, 5, -5], abs=0.1)
    assert list(summary["sd"]) == pytest.approx([0.5**0.5, 1, 1], abs=0.1)
