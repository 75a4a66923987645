"""Context, rounds, lost readings, discrete and periodic unknowns and stopping, in scores and the report."""

import json
import math
from pathlib import Path

import problems
import pytest
import torch
from problems import roll_out
from torch.distributions import Bernoulli, Categorical, Normal

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.adaptive import adaptive_terms
from lightning_vsoed.evaluation.stopping import Stops
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.live.stopping import Until
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

TWO = {"d": vsoed.Choice([0, 1])}


def line(horizon=8, **more):
    """After k experiments at d = 1 the standard deviation is 1 / sqrt(1 + k)."""
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["d"], 1.0)}, {"a": Normal(0.0, 1.0)})
    return vsoed.Problem(model, TWO, horizon, **more)


def both_bounds(problem, count):
    batch, metric = roll_out(problem, [1.0], count), vsoed.ContrastiveBounds(problem, 1500)
    with seeded(0):
        terms = adaptive_terms(likelihoods_of(Simulator(problem)), batch, ["parameters"], 300, [problem.horizon])[
            "parameters"
        ]
        return metric.add(batch)[:, 0], terms.lower[:, 0]


def assert_mean(values, exact):
    assert float(values.mean()) == pytest.approx(exact, abs=0.02 + 3 * float(values.std()) / len(values) ** 0.5)


def test_each_run_is_scored_in_its_own_context():
    def observe(p, design, context):
        return {"y": Normal(p["a"] * design["d"] * 10 * context["large"], 1.0)}

    problem = vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), TWO, 2, context={"large": Bernoulli(0.3)})
    for terms in both_bounds(problem, 300):
        assert_mean(terms, 0.3 * 0.5 * math.log(201))


def test_a_discrete_unknown_is_worth_its_entropy():
    def observe(p, design):
        return {"y": Normal(torch.stack([p["kind"].float(), p["a"]], -1), torch.tensor([0.01, 0.1]))}

    kind = Categorical(torch.tensor([0.2, 0.3, 0.5]))
    problem = vsoed.Problem(vsoed.Model(observe, {"kind": kind, "a": Normal(0.0, 1.0)}), TWO, 1)
    for terms in both_bounds(problem, 150):
        assert_mean(terms, float(kind.entropy()) + 0.5 * math.log(101))


def test_calibration_allows_for_ties_seams_and_lost_readings():
    def observe(p, design):
        turn = p["phase"].deg2rad()
        return {"y": Normal(torch.stack([p["kind"].float(), turn.cos(), turn.sin()], -1), 0.5)}

    model = vsoed.Model(observe, {"kind": Categorical(torch.ones(2)), "phase": vsoed.Angle(0, 360)})
    problem = vsoed.Problem(model, TWO, 1, labels={"kind": ["left", "right"]})
    diagnostics = vsoed.plots.Diagnostics(vsoed.Planner(problem, particles=512), problem, 200, lost=0.2)
    assert diagnostics.trajectories.observations.isnan().any()
    for marginal in diagnostics.marginals:
        assert marginal.coverage(torch.tensor([0.5, 0.9])).tolist() == pytest.approx([0.5, 0.9], abs=0.1)
    phase = diagnostics.marginals[1].samples
    assert phase.min() < 0 and phase.std(0).max() < 110  # across the seam, two heaps would give 180
    ticks = vsoed.plots.posteriors(diagnostics).axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["left", "right"]


@pytest.mark.parametrize(("batch", "goal", "needed"), [(1, 0.54, 3), (2, 0.54, 4), (1, 0.2, 8), (1, 2.0, 0)])
def test_runs_stop_where_the_exact_posterior_does(batch, goal, needed):
    planner = vsoed.Planner(line(batch=batch), particles=512)
    stops = Stops(Until(planner.spec, {"a": goal}), planner)
    stops.update(roll_out(line(batch=batch), [1.0], 60))
    found = stops.compute()
    assert found["experiments"]["mean"] == pytest.approx(needed, abs=0.15)
    assert found["reached"]["mean"] == (needed < 8) and found["correct"] is None
    assert found["coverage"] is None if needed == 8 else found["coverage"]["mean"] == pytest.approx(0.9, abs=0.1)


def test_a_stop_at_a_models_probability_is_that_often_right():
    problem = vsoed.Problem(problems.two_models().models, TWO, 5)
    planner = vsoed.Planner(problem, particles=256)
    stops = Stops(Until(planner.spec, {"model": 0.9}), planner)
    stops.update(roll_out(problem, [1.0], 150))
    found = stops.compute()
    assert 0.05 < found["reached"]["mean"] < 0.5 and found["correct"]["mean"] > 0.85 and found["coverage"] is None


def test_the_report_shows_the_stop_beside_the_baselines(cli):
    Path("own.py").write_text("from test_scores_of_real_experiments import line\nproblem = line(4)\n")
    vsoed.VsOEDModule(line(4), **problems.SMALL).policy().save("policy.safetensors")
    flags = ["policy.safetensors", "--problem", "own.py", "--trajectories", 12, "--contrasts", 50, "--iterations", 1]
    found = json.loads(cli("evaluate", *flags, "--until", "a=0.64", "--json")[1])
    assert found["until"] == "a is known to ±0.64" and all("stopping" in own for own in found["scores"].values())
    assert found["scores"]["greedy"]["stopping"]["experiments"]["mean"] == 2
    status, printed, _ = cli("report", *flags, "--until", "a=0.64", "--baselines", "random")
    assert status == 0 and "Stopping when a is known" in printed
    assert "When it stops" in Path("report.html").read_text(encoding="utf-8")
    status, _, error = cli("evaluate", *flags, "--until", "b=1")
    assert status == 2 and 'until names "b"' in error
