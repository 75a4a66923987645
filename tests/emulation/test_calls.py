"""The budget, the store of calls, failures, and tables of runs."""

import csv
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, LogNormal, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.emulation.calls import Calls
from lightning_vsoed.emulation.guidance import guided_inputs, optimal_weights
from lightning_vsoed.emulation.placement import Placement
from lightning_vsoed.emulation.results import Returned

pytestmark = [pytest.mark.usefixtures("no_fit"), pytest.mark.filterwarnings("ignore:The emulator's")]


def problem(observe, horizon=5, **more):
    return vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), {"x": vsoed.Interval(0, 1)}, horizon, **more)


def emulate(problem, calls=None, **options):
    return vsoed.emulate(problem, calls, progress=False, **options)


class Counted:
    """A solver or a sampler that keeps the parameters of its rows."""

    def __init__(self, kind="sampler"):
        self.kind, self.seen = kind, []

    def __call__(self, p, design):
        self.seen += p["a"].tolist()
        noise = Normal(p["a"] * design["x"], 0.1)
        return {"y": noise if self.kind == "solver" else noise.sample()}


@pytest.mark.parametrize("kind", ["sampler", "solver"])
def test_the_budget_is_spent_exactly_and_a_larger_one_makes_only_the_calls_it_lacks(kind):
    simulator = Counted(kind)
    assert emulate(problem(simulator), 200).accuracy.calls == len(simulator.seen) == 200
    emulate(problem(simulator), 200)
    assert emulate(problem(simulator), 100).accuracy.calls == 100 and len(simulator.seen) == 200
    assert emulate(problem(simulator), 500).accuracy.calls == len(simulator.seen) == 500
    assert len(set(simulator.seen)) == (500 if kind == "sampler" else 493)  # a solver is checked for hidden noise


def test_an_interrupted_run_and_a_torn_line_lose_only_the_calls_under_way():
    seen = []

    def observe(p, design, rng):
        seen.append(p["a"])
        if len(seen) == 60:
            raise KeyboardInterrupt
        return {"y": p["a"] * design["x"] + rng.normal(0, 0.1)}

    slow = problem(vsoed.per_sample(observe, workers=0))
    with pytest.raises(KeyboardInterrupt):
        emulate(slow, 100, store="calls")
    path = Path("calls/model-1/prior.jsonl")
    path.write_bytes(path.read_bytes()[:-9])
    assert emulate(slow, 100, store="calls").accuracy.calls == 100
    assert len(seen) == 102 and len(set(seen)) == 100
    emulate(slow, 100, store="calls")
    assert len(seen) == 102


def test_calls_of_another_simulator_are_not_reused_and_a_chosen_store_refuses_them():
    def shifted(by):
        return problem(lambda p, design: {"y": Normal(by + p["a"], 0.1)})

    for by in (1.0, 2.0):
        found = emulate(shifted(by), 60).models[0].observe({"a": torch.zeros(1)}, {"x": torch.ones(1)})
        assert found["y"].mean.item() == pytest.approx(by, abs=0.05)
    emulate(shifted(1.0), 60, store="calls")
    with pytest.raises(vsoed.InputError, match=r"another simulator or problem: observe\.by differs"):
        emulate(shifted(2.0), 60, store="calls")


def raising(p, design):
    if p["a"] > 1:
        raise ArithmeticError("too stiff")
    return {"y": p["a"] + np.random.normal()}


def batched_raising(p, design):
    if (p["a"] > 1).any():
        raise ArithmeticError("too stiff")
    return {"y": p["a"] + torch.randn_like(p["a"])}


@pytest.mark.parametrize(
    ("observe", "way"),
    [
        (vsoed.per_sample(raising, workers=0), "raised ArithmeticError: too stiff"),
        (batched_raising, "raised ArithmeticError: too stiff"),
        (lambda p, design: {"y": Normal((1 - p["a"]).sqrt(), 0.1)}, "gave NaN"),
    ],
)
def test_failures_are_counted_and_placed(observe, way):
    with pytest.warns(vsoed.VsOEDWarning) as caught:
        fast = emulate(problem(observe), 400)
    (span,) = fast.emulation.regions[0].failing
    assert (span.name, span.high) == ("a", None) and span.low == pytest.approx(1, abs=0.05)
    assert any(way in str(w.message) and "Where a is above" in str(w.message) for w in caught)
    assert fast.accuracy.calls == 400 and 70 < sum(fast.accuracy.models[0].failures.values()) < 200


def hanging_or_crashing(p, design):
    if p["a"] > 2:
        time.sleep(600)
    if p["a"] < -2.6:
        os._exit(1)
    return {"y": p["a"] + np.random.normal()}


def test_a_call_that_hangs_or_kills_its_worker_is_counted():
    namespace = {"time": time, "os": os, "np": np}  # so that the workers need not import this file, and with it torch
    observe = type(raising)(hanging_or_crashing.__code__, namespace)
    with pytest.warns(vsoed.VsOEDWarning):
        fast = emulate(problem(vsoed.per_sample(observe, workers=1)), 45, timeout=0.5)
    a = Placement(fast, fast.original.models[0], (0, "emulate", 0, "prior.jsonl")).inputs(list(range(45)))["parameters"]
    expected = {
        "ran past the time limit": int((a > 2).sum()),
        "was running when a worker crashed": int((a < -2.6).sum()),
    }
    assert all(expected.values()) and fast.accuracy.models[0].failures == expected


def test_a_broken_simulator_is_refused_after_a_few_calls_which_are_not_stored():
    with pytest.raises(vsoed.SimulationError, match=r"first 24 calls of observe.. all failed.*KeyError: 'b'"):
        emulate(problem(lambda p, design: {"y": p["b"]}), 5000, store="calls")
    assert not Path("calls/model-1/prior.jsonl").exists()


def test_what_cannot_be_emulated_is_refused_by_name():
    def cumulative(p, design, history):
        return {"y": Normal(p["a"] * (design["x"] + history["x"].sum(1)), 0.1)}

    banked = vsoed.Model(lambda p, design: {}, {"a": Normal(0.0, 1.0)}, bank=vsoed.Bank(lambda p: p))
    for refused, message in (
        (problem(lambda p, design, state: {}), "hidden state"),
        (vsoed.Problem(banked, {"x": vsoed.Interval(0, 1)}, 2), "has a bank"),
        (problem(cumulative), "experiments before the last"),
    ):
        with pytest.raises(vsoed.InputError, match=message):
            emulate(refused, 100)
    for options, message in (
        ({}, "Give a budget"),
        ({"calls": 5}, "from 40"),
        ({"calls": 99, "around": 3}, "Experiment"),
    ):
        with pytest.raises(vsoed.InputError, match=message):
            emulate(problem(Counted()), **options)


def test_calls_cover_the_tails_of_any_prior_and_keep_to_the_constraints():
    prior = {
        "a": stats.cauchy(),
        "b": LogNormal(0.0, 1.0),
        "w": Dirichlet(torch.ones(3)),
        "v": Normal(torch.zeros(2), 1.0),
    }
    design = {("x", "y"): vsoed.Interval(0, 1), "c": vsoed.Choice(["red", "blue"])}
    wide = vsoed.Problem(vsoed.Model(lambda p, design: {}, prior), design, 3, constraints=["x + y <= 1"])
    inputs = Placement(wide, wide.models[0], (0,)).inputs(list(range(2000)))
    a, b, w, v = inputs["parameters"].split([1, 1, 3, 2], 1)
    assert 1.2 < b.log().std() < 1.4 and 1.05 < v.std() < 1.4 and 100 < a.abs().max() < 1e4
    assert w.sum(1).allclose(torch.ones(2000).double()) and wide.design.first_fault(inputs["design"][:, None]) is None
    assert inputs["design"][:, 2].mean() == pytest.approx(0.5, abs=0.01)


def test_later_calls_go_to_the_informative_designs_alike_under_every_budget(effort):
    effort(1)
    narrow = problem(lambda p, design: {"y": Normal(p["a"] * (-(((design["x"] - 0.3) / 0.08) ** 2)).exp(), 0.1)})
    placement = Placement(narrow, narrow.models[0], (0,))
    first = placement.inputs(list(range(512)))
    law = narrow.models[0].observe({"a": first["parameters"][:, 0]}, {"x": first["design"][:, 0]})["y"]
    calls = [Calls(first, {"y": Returned.of(law.sample())})]
    later, fewer = (guided_inputs(placement, list(range(512, end)), calls)["design"] for end in (1024, 600))
    near = [float(((x - 0.3).abs() < 0.05).double().mean()) for x in (first["design"], later)]
    assert near[0] < 0.1 and 0.4 < near[1] < 0.65 and later[:88].equal(fewer)


def test_the_weights_of_designs_tend_to_the_d_optimal_ones():
    """For a quadratic on [-1, 1] those are a third each at -1, 0 and 1."""
    terms = torch.linspace(-1, 1, 5).double()[:, None] ** torch.arange(3)
    weights = optimal_weights(1e4 * (terms[:, :, None] * terms[:, None])[None])[0]
    assert weights.tolist() == pytest.approx([1 / 3, 0, 1 / 3, 0, 1 / 3], abs=0.1)


def test_around_spends_its_calls_at_the_posterior_and_keeps_the_prior_and_the_earlier_calls():
    simulator = Counted("solver")
    exact = problem(lambda p, design: {"y": Normal(p["a"] * design["x"], 0.1)})
    emulate(problem(simulator), 100)
    experiment = vsoed.Planner(exact, particles=256).start([{"x": 1.0, "y": 1.5}] * 4)
    fast = emulate(problem(simulator), 200, around=experiment)
    assert fast.accuracy.calls == len(simulator.seen) == 300
    assert np.mean(simulator.seen[100:]) == pytest.approx(1.5, abs=0.03) and 0.06 < np.std(simulator.seen[100:]) < 0.12
    assert fast.models[0].prior.fingerprint() == exact.models[0].prior.fingerprint()


def never(p, design, context):
    raise AssertionError("a table needs no call")


def test_a_written_table_of_inputs_comes_back_as_runs():
    models = [vsoed.Model(never, {name: Uniform(0.0, 1.0)}, name=f"by {name}") for name in "ab"]
    design = {"x": vsoed.Interval(0, 1), "dye": vsoed.Choice(["red", "grün"])}
    tabled = vsoed.Problem(models, design, 3, context={"age": Uniform(20.0, 60.0)})
    vsoed.write_calls_to_run(tabled, 400, "inputs.csv")
    runs = pd.read_csv("inputs.csv")
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 400))
    runs["y[0]"] = runs["a"].fillna(-runs["b"]) + (runs["dye"] == "grün") + noise[0]
    runs["y[1]"] = runs["age"] / 10 + noise[1]
    runs.loc[:4, "y[0]"] = np.nan
    runs.to_csv("runs.csv", sep=";", decimal=",", quoting=csv.QUOTE_ALL)
    for source in (runs, "runs.csv"):
        with pytest.warns(vsoed.VsOEDWarning, match="5 had no finite result"):
            fast = emulate(tabled, runs=source)
        one = torch.ones(1)
        found = fast.models[1].observe({"b": one / 2}, {"x": one, "dye": one.long()}, context={"age": 30 * one})
        assert found["y"].mean[0].tolist() == pytest.approx([0.5, 3.0], abs=0.1) and fast.accuracy.calls == 400
    with pytest.raises(vsoed.InputError, match='row 8: dye is "blue"'):
        emulate(tabled, runs=runs.assign(dye=runs["dye"].where(runs.index != 7, "blue")))
    with pytest.raises(vsoed.InputError, match="no column for age"):
        emulate(tabled, runs=runs.drop(columns="age"))


def test_a_table_that_covers_too_little_of_the_prior_is_warned_of_and_so_is_a_posterior_beyond_it():
    rng = np.random.default_rng(0)
    a = rng.uniform(-1, 1, 200)
    runs = {"a": a, "x": rng.uniform(0, 1, 200), "y": a + rng.normal(0, 0.1, 200)}
    with pytest.warns(vsoed.VsOEDWarning, match="prior is wider than what the emulator has learned"):
        planner = vsoed.Planner(emulate(problem(Counted()), runs=runs), particles=256)
    assert planner.start([{"x": 0.5, "y": 0.2}]).warnings == []
    with pytest.warns(vsoed.VsOEDWarning, match="posterior has left the region .* a is from"):
        planner.start([{"x": 0.5, "y": 1.15}])
