"""Scores, baselines and the report take a planner as they take a policy."""

import math
from pathlib import Path

import problems
import pytest
from torch.distributions import Normal

import lightning_vsoed as vsoed


def linear():
    """Few designs make the search quick."""
    return vsoed.Problem(problems.linear().models, {"d": vsoed.Choice([-2, -1, 0, 0.7, 2, 3])}, 2)


BEST = 0.5 * math.log(1 + 4 * 2)


def near(estimate, exact, below=0.03):
    return exact - below - 3 * estimate["stderr"] < estimate["mean"] < exact + 3 * estimate["stderr"]


def test_every_measure_finds_a_planners_information():
    planner = vsoed.Planner(linear(), particles=256)
    for measure in ("spce", "adaptive", "variational"):
        scores = vsoed.score(planner, linear(), measure=measure, trajectories=150, contrasts=500, by_stage=True)
        assert near(scores["information"], BEST) and near(scores["variational_bound"], BEST)
        assert scores["by_stage"]["stage"] == [1, 2]


def test_a_planner_is_scored_on_nuisance_predictions_and_models():
    def observe(p, design):
        return {"y": Normal(design["d"] * p["slope"] + p["offset"], 0.1)}

    model = vsoed.Model(
        observe, {"slope": Normal(0.0, 1.0)}, {"offset": Normal(0.0, 0.3)}, predict=lambda p: {"z": 2 * p["slope"]}
    )
    problem, gain = vsoed.Problem(model, {"d": vsoed.Choice([0, 1])}, 1), 0.5 * math.log(1 + 1 / 0.1)
    entropy = 0.5 * math.log(2 * math.pi * math.e * 4)
    for given, goal, exact in (
        (problem, {"parameters": 1}, gain),
        (problem, {"prediction": 1}, gain - entropy),
        (problems.two_models(), {"model": 1}, problems.two_models_information(3.0)),
    ):
        planner = vsoed.Planner(given, goal=goal, particles=512)
        assert near(vsoed.score(planner, given, measure="variational", trajectories=120)["information"], exact, 0.05)


def test_a_policy_is_compared_with_both_planners():
    policy = vsoed.VsOEDModule(linear(), **problems.SMALL).policy()
    policy.agent.noise.fill_(0.01)  # it always takes the first design, which teaches nothing
    comparison = vsoed.evaluate(policy, linear(), baselines=["greedy"], trajectories=100, contrasts=500, progress=False)
    assert list(comparison["scores"]) == ["policy", "planner", "greedy"]
    assert all(near(comparison["scores"][name]["information"], BEST) for name in ("planner", "greedy"))
    assert comparison["advice"] == "alone" and "Run the planner alone" in str(comparison)


def test_without_a_likelihood_the_planner_is_no_baseline():
    policy = vsoed.VsOEDModule(problems.bisection(), **problems.SMALL).policy()
    with pytest.raises(vsoed.InputError, match=r"planner cannot be a baseline.*not distributions"):
        vsoed.evaluate(policy, problems.bisection(), baselines=["planner"])


def test_a_planner_has_a_report():
    planner = vsoed.Planner(linear(), particles=256)
    comparison = vsoed.evaluate(planner, linear(), iterations=1, trajectories=30, contrasts=200, progress=False)
    assert [row[0] for row in comparison.table()[1:]] == ["this planner", "fixed design", "random designs"]
    vsoed.write_report("report.html", planner, linear(), comparison)
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Planner report" in page and "Training" not in page and page.count("data:image/png") == 5
