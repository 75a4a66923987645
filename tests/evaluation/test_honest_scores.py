"""Scores stay in their range, and claims go beyond the noise."""

import math

import problems
import pytest
import torch
from problems import linear, roll_out
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation import scoring
from lightning_vsoed.evaluation.comparison import Comparison
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator
from lightning_vsoed.workflows import closing
from lightning_vsoed.workflows.baselines import train_baseline

UNIT = {"x": vsoed.Interval(0, 1)}
#: Blind near the middle of the range, where an untrained policy stays.
BLIND = vsoed.Problem(
    vsoed.Model(lambda p, d: {"y": Normal(p["a"] * (2 * d["x"] - 1) ** 9, 0.1)}, {"a": Normal(0.0, 1.0)}), UNIT, 3
)


def untrained(problem, **settings):
    return vsoed.VsOEDModule(problem, **problems.SMALL | settings).policy()


def sharp_models(first=0.5):
    """Three unknowns read to 0.003. A fourth reading repeats the first or the second, so it tells the model."""

    def model(again, probability):
        def observe(p, design):
            return {"y": Normal(p["a"][:, [0, 1, 2, again]], 0.003)}

        return vsoed.Model(observe, {"a": Normal(torch.zeros(3), 1.0)}, probability=probability)

    return vsoed.Problem([model(0, first), model(1, 1 - first)], UNIT, 1)


@pytest.mark.parametrize("first", [0.5, 0.9])
def test_a_model_score_survives_a_sharp_likelihood(first):
    entropy = -first * math.log(first) - (1 - first) * math.log(1 - first)
    policy = untrained(sharp_models(first), goal={"model": 1})
    scores = vsoed.score(policy, sharp_models(first), trajectories=60, contrasts=200)
    found = scores["information"]
    assert entropy - 0.03 - 2 * found["stderr"] < found["mean"] <= entropy
    assert "particles" in scores["notes"][0] and scores["utility"] == found
    assert 0 <= scores["variational_bound"]["mean"] <= entropy


def test_the_metric_alone_says_that_the_evidence_is_unresolved():
    for problem, unresolved in ((sharp_models(), True), (problems.two_models(), False)):
        metric = vsoed.ContrastiveBounds(problem, 200, "model")
        with seeded(0):
            metric.update(roll_out(problem, None, 100))
        assert metric.unresolved() == unresolved and 0 <= metric.compute()["spce"].mean <= math.log(2)


def test_a_poor_classifier_scores_zero_and_says_so():
    problem = problems.two_models(0.97)
    scores = vsoed.score(untrained(problem, goal={"model": 1}), problem, measure="variational", trajectories=500)
    assert scores["information"]["mean"] == 0 and min(scores["by_stage"]["mean"]) == 0
    assert "could not be estimated" in scores["notes"][0]


def test_noise_drawn_inside_observe_is_scored_variationally():
    def observe(p, d):
        return {"y": Normal(p["a"] * d["x"] + 0.3 * torch.randn_like(d["x"]), 0.02)}

    problem = vsoed.Problem(vsoed.Model(observe, {"a": Normal(0.0, 1.0)}), UNIT, 3)
    scores = vsoed.score(untrained(problem), problem, trajectories=100, contrasts=2000)
    assert scores["measure"] == "variational bound" and "noise" in scores["notes"][-1]


def scores_of(curve, stderr):
    final = {"mean": curve[-1], "stderr": stderr}
    by_stage = {"stage": list(range(1, len(curve) + 1)), "mean": curve, "stderr": [stderr] * len(curve)}
    return {"measure": "sPCE", "information": final, "utility": final, "by_stage": by_stage, "notes": []}


@pytest.mark.parametrize(
    ("curve", "stderr", "saved"),
    [
        ([1.1, 1.5, 2.0, 2.5], 0.01, 3),
        ([1.1, 1.5, 2.0, 2.5], 0.1, 2),
        ([1.1, 1.1, 1.1, 1.1], 0.1, 0),
        ([1.5, 1.0, 1.0, 1.0], 0.1, 0),
        ([1.0 + 1e-7] * 4, 0.0, 0),
    ],
)
def test_a_saving_is_claimed_only_beyond_the_noise(curve, stderr, saved):
    comparison = Comparison.of({"policy": scores_of(curve, stderr), "random": scores_of([1.0] * 4, stderr)}, 4, 0)
    assert comparison["savings"]["random"]["saved"] == saved
    assert ("it saves" in comparison.remarks()[0]) == bool(saved)


@pytest.mark.parametrize(
    ("policy", "greedy", "planner", "advice"),
    [
        (2, 2.1, 2.2, "policy"),
        (2, 1, 2.1, "policy"),
        (2, 3, 3.1, "alone"),
        (2, 2, 3, "planner"),
        (2, 2.1, 2.4, "alone"),
    ],
)
def test_the_advice_is_the_simplest_method_that_is_not_beaten(policy, greedy, planner, advice):
    scores = {"policy": policy, "planner": planner, "greedy": greedy}
    comparison = Comparison.of({name: scores_of([x], 0.1) for name, x in scores.items()}, 1, 0, planned=True)
    assert comparison["advice"] == advice and comparison.remarks()[0].startswith("Run the ")


def test_baselines_keep_the_policys_settings():
    own = {"critic": {"hidden": [24], "huber": 1.0}, "optimizer": {"actor_lr": 0.003}, "entropy": 0.07}
    policy = untrained(linear(), **own)
    for name, group, key, value in (("fixed", "actor", "adaptive", False), ("greedy", "critic", "discount", 0.0)):
        settings = train_baseline(name, policy, linear(), policy.provenance.goal, 1, 0).provenance.settings
        assert settings[group][key] == value and settings["entropy"] == 0.07
        assert (settings["critic"]["hidden"], settings["critic"]["huber"]) == ([24], 1.0)
        assert settings["optimizer"]["actor_lr"] == 0.003 and settings["actor"]["hidden"] == [64]


def test_a_policy_that_is_behind_the_simple_designs_says_so():
    policy = untrained(BLIND)
    policy.agent.temperature.zero_()
    shortfalls = closing.ClosingCheck.brief(policy, Simulator(BLIND)).comparison.shortfalls()
    assert ["This policy is worse than random designs" in text for text in shortfalls] == [True, False]
    printed = str(closing.ClosingCheck.printed(policy, Simulator(BLIND), "auto", 100, 200, 0).comparison)
    assert "worse than random designs" in printed and "worse than the fixed design" in printed


def test_a_finished_training_that_is_behind_says_so(monkeypatch):
    monkeypatch.setattr(closing, "CHECKED_AFTER_EXPERIMENTS", 0)
    with pytest.warns(vsoed.VsOEDWarning, match="This policy is worse than"):
        problems.quick(BLIND, 1, actor={"kind": "deterministic"}, optimizer={"actor_lr": 0})


def test_a_comparison_ends_a_score_once_its_error_is_small(monkeypatch):
    problem = linear(horizon=1)
    policy = untrained(problem)

    def found(**options):
        own = vsoed.evaluate(policy, problem, baselines=[], measure="variational", progress=False, **options)
        return own["scores"]["policy"]["trajectories"], own["scores"]["policy"]["utility"]

    runs, utility = found(trajectories=2000)
    monkeypatch.setattr(scoring, "ENOUGH_ERROR", 1.2 * utility["stderr"] / min(1, abs(utility["mean"])))
    early, same = found()
    assert runs == found(trajectories=2000)[0] == 2000 and 1000 <= early < 10_000
    assert same["stderr"] <= 1.2 * utility["stderr"] * max(1, same["mean"] / utility["mean"])
    assert same["mean"] == pytest.approx(utility["mean"], abs=3 * same["stderr"])


def test_a_planners_score_ends_sooner_than_a_policys_but_not_under_a_stopping_rule():
    problem = linear(horizon=1)
    planner = vsoed.Planner(problem, particles=256)

    def found(**options):
        own = vsoed.evaluate(planner, problem, baselines=[], measure="variational", progress=False, **options)
        return own["scores"]["policy"]

    early, whole = found(), found(until={planner.spec.models[0].parameters[0].name: 0.5})
    assert 100 <= early["trajectories"] < whole["trajectories"] == 500
    assert early["utility"]["stderr"] <= 0.1 * min(1, early["utility"]["mean"])
    assert early["utility"]["mean"] == pytest.approx(whole["utility"]["mean"], abs=3 * early["utility"]["stderr"])
