"""The check of a model's fit: its false alarms, what it finds, and what it says."""

import functools
import json
import math
import re
import warnings

import numpy as np
import problems
import pytest
import scipy.stats
import torch
import torch.distributions as td

import lightning_vsoed as vsoed
from lightning_vsoed.inference.residuals import ResidualTests, normal_scores

UNIT, LINE = {"x": vsoed.Interval(0, 1)}, {"a": td.Normal(0.0, 1.0), "b": td.Normal(0.0, 1.0)}
X = np.random.default_rng(0).permutation(np.linspace(0, 1, 20))
NOISE = scipy.stats.norm.ppf((np.random.default_rng(3).permutation(20) + 0.5) / 20)
pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")


def planner(observe=None, prior=LINE, design=UNIT, horizon=20, checks=0.0, **more):
    observe = observe or (lambda p, d: {"y": td.Normal(p["a"] + p["b"] * d["x"], 0.1)})
    problem = vsoed.Problem(vsoed.Model(observe, prior), design, horizon, **more)
    return vsoed.Planner(problem, particles=512, checks=checks)


def rows(**columns):
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(np.asarray(x).tolist() for x in columns.values()), strict=True)
    ]


def test_normal_scores_are_standard_deviations_for_a_normal_and_mid_ranks_for_ties():
    draws = scipy.stats.norm(5, 2).ppf((np.arange(4000) + 0.5) / 4000)
    probes = np.array([[5.0, 7.0, -3.0, 45.0]])
    found = normal_scores(np.vstack([probes, np.tile(draws[:, None], 4)]))[0]
    assert found == pytest.approx([0, 1, -4, 20], abs=0.02, rel=0.03)
    answers = normal_scores((np.arange(1000.0) < 200)[:, None].astype(float))[:, 0]
    assert np.unique(answers) == pytest.approx(scipy.stats.norm.ppf([0.4, 0.9]), abs=1e-6)


def test_p_values_are_uniform_under_a_linear_model_whose_posterior_is_exact():
    rng, features = np.random.default_rng(0), np.stack([np.ones(20), X, X**2], 1)
    covariance = np.linalg.inv(features.T @ features + np.eye(3) / 100)
    regions, p_values = np.array([X < 0.2, X > 0.7, abs(X - 0.5) < 0.2]), []
    for _ in range(500):
        y = features @ rng.normal(0, 10, 3) + rng.normal(size=20)
        fits = rng.multivariate_normal(covariance @ features.T @ y, covariance, 32) @ features.T
        replicates = fits[:, None] + rng.normal(size=(32, 16, 20))
        tests = ResidualTests(y[:, None], replicates[..., None], [range(1)], regions)
        p_values.append(tests.p_value())
        assert tests.freedom == 17
    assert np.mean(np.array(p_values) <= 0.05) == pytest.approx(0.05, abs=0.025)
    assert scipy.stats.kstest(p_values, "uniform").statistic < 0.08


@pytest.mark.parametrize(
    ("departure", "kinds", "said"),
    [
        (0, [], "The results fit the model."),
        (-0.1 * NOISE, [], "The results fit the model."),
        (0.15 * NOISE, ["size"], "times as much as the model expects. Make the noise level unknown"),
        (0.03 * np.arange(20), ["trend"], "drift up over the runs"),
        (-0.5 * (abs(X - 0.5) < 0.1), ["pattern"], "Where x is 0.4737 to 0.5789, the results for y lie below"),
        (0.7 * (np.arange(20) == 0), ["outlier"], "history, row 1: y is"),
        (-3.0 * (np.arange(20) == 18), ["outlier"], "history, row 19: y is"),
    ],
)
def test_each_departure_is_named_for_what_it_is(departure, kinds, said):
    found = planner().start(rows(x=X, y=0.5 - X + 0.1 * NOISE + departure)).check_fit()
    assert (found["fits"], found["kinds"][:1]) == (not kinds, kinds) and said in str(found)
    assert json.loads(json.dumps(found)) == found


def test_a_drift_is_found_though_the_noise_level_is_unknown():
    unknown = planner(
        lambda p, d: {"y": td.Normal(p["a"] + p["b"] * d["x"], p["sd"])}, LINE | {"sd": td.LogNormal(-1.0, 1.0)}
    )
    assert unknown.start(rows(x=X, y=X + 0.3 * NOISE)).check_fit()["fits"]
    assert unknown.start(rows(x=X, y=X + 0.1 * NOISE + 0.03 * np.arange(20))).check_fit()["kinds"] == ["trend"]


def test_heavy_tails_excuse_an_outlier():
    heavy = planner(lambda p, d: {"y": td.StudentT(1.0, p["a"] + p["b"] * d["x"], 0.1)})
    assert heavy.start(rows(x=X, y=X + 0.1 * NOISE + 2 * (np.arange(20) == 9))).check_fit()["fits"]


def test_counts_that_are_overdispersed():
    counts = planner(lambda p, d: {"n": td.Poisson((3 + p["a"] + p["b"] * d["x"]).exp())})
    right, wide = (
        law.ppf(scipy.stats.norm.cdf(NOISE)) for law in (scipy.stats.poisson(20), scipy.stats.nbinom(5, 0.2))
    )
    assert counts.start(rows(x=X, n=right)).check_fit()["fits"]
    assert "overdispersion" in counts.start(rows(x=X, n=wide)).check_fit()["findings"][0]


def test_yes_and_no_that_do_not_rise_as_the_model_says():
    rising = planner(lambda p, d: {"yes": td.Bernoulli(logits=2 * p["a"] + 4 * p["b"] * (d["x"] - 0.5))}, horizon=80)
    x, chance = np.tile(X, 4), np.random.default_rng(1).random(80)
    assert rising.start(rows(x=x, yes=chance < 0.1 + 0.8 * x)).check_fit()["fits"]
    humped = rising.start(rows(x=x, yes=chance < np.where(abs(x - 0.5) < 0.25, 0.9, 0.1))).check_fit()
    assert humped["kinds"][0] == "pattern"


def test_labels_a_vector_and_two_design_variables():
    def observe(p, d):
        mean = p["a"] * d["x"] + p["b"] * d["z"]
        covariance = 0.01 * (0.9 + 0.1 * torch.eye(2))
        return {
            "v": td.MultivariateNormal(torch.stack([mean, -mean], 1), covariance),
            "side": td.Categorical(torch.ones(3)),
        }

    both = planner(observe, design=UNIT | {"z": vsoed.Interval(0, 1)}, labels={"side": ["l", "m", "r"]})
    z, sides = np.roll(X, 7), np.array(["l", "m", "r"] * 7)[:20]
    right = {"x": X, "z": z, "v[0]": X - z + 0.1 * NOISE, "v[1]": z - X + 0.1 * NOISE, "side": sides}
    assert both.start(rows(**right)).check_fit()["fits"]
    assert 'side = "m" lie above' in str(both.start(rows(**right | {"side": ["m"] * 20})).check_fit())
    found = both.start(rows(**right | {"v[1]": right["v[1]"] + 0.04 * np.arange(-10, 10)})).check_fit()
    assert "The results for v[1] drift up" in found["findings"][0]


def test_the_model_that_the_results_choose_is_the_one_that_is_checked():
    flat = vsoed.Model(lambda p, d: {"y": td.Normal(p["a"], 0.1)}, {"a": LINE["a"]}, name="flat")
    both = vsoed.Planner(vsoed.Problem([flat, *planner().problem.models], UNIT, 20), particles=512)
    assert both.start(rows(x=X, y=X + 0.1 * NOISE)).check_fit()["fits"]
    assert not both.start(rows(x=X, y=3 * (X - 0.5) ** 2 + 0.1 * NOISE)).check_fit()["fits"]


def test_a_result_that_builds_on_a_lost_one_is_left_out():
    def observe(p, d, history):
        last = history["y"][:, -1] if history["y"].shape[1] else 0
        return {"y": td.Normal(last + p["a"] * d["x"], 0.1)}

    walk = np.cumsum(X + 0.1 * NOISE).tolist()
    found = planner(observe, {"a": LINE["a"]}).start(rows(x=X, y=[*walk[:5], None, *walk[6:]])).check_fit()
    assert found["fits"] and "1 of the readings cannot be predicted" in str(found)


def test_it_says_what_it_could_not_see():
    assert planner().start().check_fit()["summary"] == "The model's fit is untested."
    assert planner().start([{"x": 0.5, "y": 0.0}]).check_fit()["p_value"] is None
    found = planner().start(rows(x=[0.1, 0.6] * 10, y=0.1 * NOISE)).check_fit()
    assert found["fits"] and found["untested"] == [
        "All results lie at or near x = 0.1 and x = 0.6, so the curve between and beyond them is untested.",
        "No result has x between 0.1 and 0.6 or between 0.6 and 1, so the curve there is untested.",
    ]
    choices = planner(design={"x": vsoed.Choice(["a", "b", "c"])}).start(rows(x=["a", "c"] * 10, y=0.1 * NOISE))
    assert choices.check_fit()["untested"] == ["No result has x = b, so the model is untested there."]


def test_tell_warns_once_and_undo_takes_the_warning_back():
    experiment = planner(horizon=22).start(rows(x=X, y=X + 0.1 * NOISE))
    with warnings.catch_warnings(record=True, action="always") as caught:
        experiment.tell({"y": 1.0}, {"x": 0.5})
        experiment.tell({"y": 0.5}, {"x": 0.5})
    assert [str(warning.message) for warning in caught] == experiment.warnings
    assert (
        len(caught) == 1 and "do not fit the model: one is far from the fit (history, row 21)" in experiment.warnings[0]
    )
    assert experiment.check_fit()["rows"] == [21]
    experiment.undo(), experiment.undo()
    assert experiment.warnings == []


def test_the_fitted_curve_its_band_and_the_residuals_are_those_of_the_exact_posterior():
    y, features = X + 0.1 * NOISE, np.stack([np.ones(20), X], 1)
    covariance = np.linalg.inv(features[1:].T @ features[1:] / 0.01 + np.eye(2))
    mean = covariance @ features[1:].T @ y[1:] / 0.01
    found = planner().start(rows(x=X, y=[None, *y[1:]])).fitted()
    (result,), grid = found["results"], np.stack([np.ones(80), found["design"]["grid"]], 1)
    sd = np.sqrt(0.01 + ((grid @ covariance) * grid).sum(1))
    assert result["curve"]["fitted"] == pytest.approx(grid @ mean, abs=0.02)
    assert result["curve"]["high"] == pytest.approx(grid @ mean + 1.645 * sd, abs=0.03)
    assert result["measured"][0] is result["residuals"][0] is None
    assert result["residuals"][1:] == pytest.approx((y - features @ mean)[1:] / 0.105, abs=0.2)


def test_a_policy_gets_what_its_simulations_allow_and_is_told_what_it_does_not_get(decay_policy):
    found = decay_policy.start([{"time": 1.0, "signal": 0.4}, {"time": 1.0, "signal": 40.0}]).check_fit()
    assert (found["fits"], found["rows"]) == (False, [2])
    assert "no likelihood" in found["untested"][-1] and "vsoed.Planner(problem)" in found["untested"][-1]


def test_checks_go_where_the_planner_would_not():
    checking = planner(horizon=8, checks=0.25)
    experiment, marked = checking.start(), []
    while design := experiment.ask():
        marked.append(experiment.is_check())
        experiment.tell({"y": design["x"]})
    x = np.array([row["x"] for row in experiment.history])
    assert marked == [False, False, False, True] * 2
    assert (np.minimum(x, 1 - x) > 0.15).tolist() == marked and abs(x[3] - x[7]) > 0.15
    designs = torch.tensor(x[:3]).view(1, 3, 1)
    batch = torch.cat([1 - designs, designs])
    assert checking.design(batch, batch)[1].item() == pytest.approx(x[3])
    plate = checking.start()
    assert [plate.is_check(design) for design in plate.ask(4)] == marked[:4]


def test_checks_keep_to_the_design_space_and_avoid_dear_designs():
    rising = planner(design={"x": vsoed.Times(0, 1, min_gap=0.1)}, horizon=6, checks=0.5).start()
    assert len(rising.ask(6)) == 6 and np.diff([own["x"] for own in rising.pending]).min() >= 0.1 - 1e-9
    dear = planner(horizon=2, checks=0.5, cost=lambda d: 5.0 * (d["x"] > 0.6))
    assert dear.start([{"x": 0.0, "y": 0.0}]).ask()["x"] == pytest.approx(0.58, abs=0.02)
    once = planner(design={"x": vsoed.Choice([0, 0.3, 0.5, 1], repeats=False)}, horizon=4, checks=0.5).start()
    assert sorted(design["x"] for design in once.ask(4)) == [0, 0.3, 0.5, 1]


@pytest.mark.parametrize("share", [-0.1, 1, 3, "some", math.nan])
def test_a_share_that_is_none_is_refused(share):
    with pytest.raises(vsoed.InputError, match="checks is"):
        planner(checks=share)


def test_the_command_marks_a_check_and_gives_the_verdict(cli):
    problem = f"{problems.HERE}:linear"
    with open("history.csv", "w") as file:
        file.write("d,y\n0.7,3\n0.7,-3\n0.7,3\n")
    plan = ("plan", "history.csv", "--problem", problem, "--horizon", 4, "--checks", 0.25)
    status, out, _ = cli(*plan)
    assert status == 0 and "(a check of the model)" in out and "The results do not fit the model" in out
    answer = json.loads(cli(*plan, "--json", "--check-fit")[1])
    assert (answer["checks"], answer["fit"]["fits"]) == ([True], False)


def test_an_outlier_is_named_by_its_row_beside_results_that_are_nearly_always_censored():
    def assay(p, d):
        return {"y": vsoed.Censored(td.Normal(p["a"] * (-p["k"] * d["x"]).exp(), 0.05), below=0.1)}

    prior, times = {"k": td.LogNormal(0.0, 0.7), "a": td.Uniform(0.5, 2.0)}, {"x": vsoed.Interval(0, 10)}
    x, y = (
        [0, 0.9, 1.5, 7, 0, 1.5, 1.5, 4.3, 0, 0, 2, 9],
        [1.22, 0.75, 0.53, 0, 1.75, 0.5, 0.48, 0.12, 1.2, 1.24, 0.38, 0],
    )
    experiment = planner(assay, prior, times).start([{"x": t, "y": v or "<0.1"} for t, v in zip(x, y, strict=True)])
    assert experiment.check_fit()["rows"] == [5]
    measured, below, _ = vsoed.plots.fit(experiment).axes[0].collections[1:]
    assert below.get_offsets().tolist() == [[7, 0.1], [9, 0.1]]
    red = measured.get_facecolors()[:, 0] > 0.5
    assert measured.get_offsets()[red].tolist() == [[0, 1.75]]


def test_with_two_design_variables_the_plot_has_measured_against_predicted():
    def plane(p, d):
        return {"y": td.Normal(p["a"] * d["x"] + p["b"] * d["z"], 0.01)}

    advisor, mean = planner(plane, design=UNIT | {"z": vsoed.Interval(0, 1)}), X - 2 * X[::-1]
    left, right = vsoed.plots.fit(advisor.start(rows(x=X, z=X[::-1], y=mean + 0.01 * NOISE))).axes
    assert np.asarray(left.collections[1].get_offsets()) == pytest.approx(np.c_[mean, mean + 0.01 * NOISE], abs=0.015)
    assert np.asarray(right.collections[0].get_offsets()) == pytest.approx(np.c_[1:21, NOISE], abs=0.8)
    with pytest.raises(vsoed.InputError, match="no results to draw"):
        vsoed.plots.fit(advisor.start())


def test_the_docs_lead_from_a_warning_to_a_mended_model(monkeypatch):
    monkeypatch.setattr(vsoed, "evaluate", functools.partial(vsoed.evaluate, trajectories=4, contrasts=10))
    page, names = (problems.ROOT / "docs/model-checks.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert "pattern" in names["experiment"].check_fit()["kinds"] and names["experiment"].warnings
    summary = names["mended"].posterior().summary(0.99)
    assert (
        summary["model"] == "two parts"
        and summary["parameters"]["rate"]["low"] < 1 < summary["parameters"]["rate"]["high"]
    )
