"""The number of runs, against closed forms."""

import math

import numpy as np
import pytest
import scipy.stats as st
import torch
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.assurance import Target
from lightning_vsoed.evaluation.plans import compare_plans
from lightning_vsoed.evaluation.studies import first_enough, interval
from lightning_vsoed.live.stopping import Until

STANDARD = Normal(0.0, 1.0)


def line(noise=1.0, prior=STANDARD, space=None, horizon=4, **options):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], noise)}, {"a": prior})
    return vsoed.Problem(model, {"x": space or vsoed.Interval(0, 1)}, horizon, **options)


def size(problem, until, rows=None, **options):
    options |= {"advisor": vsoed.Protocol(problem, rows)} if rows else {}
    return vsoed.sample_size(problem, until, progress=False, **options)


@pytest.mark.parametrize(("rows", "batch", "needed"), [(None, 1, 8), ([1, 0.5, 1, 0.5], 1, 13), ([1] * 4, 3, 8)])
def test_a_linear_gaussian_problem_needs_what_its_closed_form_says(rows, batch, needed):
    """The precision is 1 plus the sum of the squared designs, and 0.34 asks for 8.65."""
    found = size(line(batch=batch), {"a": 0.34}, rows, studies=50)
    assert found.runs == needed and found.interval[0] <= needed <= found.interval[1] <= needed + 1
    exact = 1 + np.cumsum(np.square([0, *(rows or [1] * 4) * 4]))
    medians = [point["median"]["a"] for point in found.curve]
    assert medians == pytest.approx(exact[: len(medians)] ** -0.5, rel=0.015)


def test_a_relative_target_is_met_in_the_shares_that_the_closed_form_gives():
    """After n runs at 1, the posterior mean is normal around the prior's, with a variance of n / (n + 1)."""
    found = size(line(prior=Normal(2.0, 1.0)), {"a": "25%"}, [1] * 4, assurance=0.8, studies=200)
    runs = np.arange(1, 60)
    least, means = 4 / np.sqrt(runs + 1), st.norm(2, np.sqrt(runs / (runs + 1)))
    shares = means.sf(least) + means.cdf(-least)
    assert found.interval[0] <= runs[shares >= 0.8][0] <= found.interval[1]
    assert 0.5 < found.error < 3
    for point in found.curve[1:]:
        assert point["share"] == pytest.approx(shares[point["runs"] - 1], abs=0.09)
    assert [ax.get_title() for ax in found.plot().axes] == ["a", f"runs needed: {found.runs}"]


def test_the_interval_holds_the_exact_number_as_often_as_it_says():
    """The same problem, with exact posteriors in place of particles."""
    target = Target(Until(vsoed.Planner(line()).spec, {"a": "25%"}), 0.8)
    runs, rng, found = np.arange(1, 50), np.random.default_rng(0), []
    means = st.norm(2, np.sqrt(runs / (runs + 1)))
    exact = runs[means.sf(4 / np.sqrt(runs + 1)) >= 0.8][0]
    for _ in range(200):
        results = rng.normal(rng.normal(2, 1, (100, 1)), 1, (100, len(runs)))
        relative = np.sqrt(runs + 1) / np.abs(2 + results.cumsum(1))
        curve = dict(zip(runs.tolist(), torch.tensor(relative.T[..., None]), strict=True))
        low, high = interval(curve, target.perhaps, target.surely)
        found.append((low <= exact <= (high or math.inf), first_enough(curve, target.enough)))
    covered, numbers = zip(*found, strict=True)
    assert np.mean(covered) > 0.92 and abs(np.median(numbers) - exact) <= 1


def test_two_models_are_told_apart_when_the_closed_form_says():
    """The log odds are normal with a mean of n / 2 and a variance of n."""
    models = [vsoed.Model(lambda p, d, k=k: {"y": Normal(k * d["x"], 1.0)}, {}, name=str(k)) for k in (0, 1)]
    problem = vsoed.Problem(models, {"x": vsoed.Interval(0, 1)}, 2)
    found = size(problem, {"model": "90%"}, [1, 1], assurance=0.5, studies=200)
    runs = np.arange(1, 30)
    odds = st.norm(runs / 2, np.sqrt(runs))
    assert found.interval[0] <= runs[odds.sf(math.log(9)) + odds.cdf(-math.log(9)) >= 0.5][0] <= found.interval[1] < 9


def test_no_number_identifies_one_term_of_a_sum():
    model = vsoed.Model(lambda p, d: {"y": Normal((p["a"] + p["b"]) * d["x"], 0.3)}, {"a": STANDARD, "b": STANDARD})
    found = size(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 2), {"a": 0.2, "b": 0.9}, [1, 1])
    assert (found.runs, found.error, found.unidentified) == (None, None, ["a"])
    assert found.curve[-1]["median"]["a"] == pytest.approx(0.5**0.5, rel=0.03)
    assert "No number of runs" in str(found)


def test_weak_results_are_not_taken_for_none():
    found = size(line(noise=30.0), {"a": 0.5}, [1] * 4, most=70)
    assert (found.runs, found.unidentified) == (None, [])
    assert found.extrapolated == pytest.approx(3 * 30**2, rel=0.25)


def test_a_rule_of_ones_own_gets_the_planners_posterior_and_keeps_to_its_horizon():
    class Highest(vsoed.Advisor):
        def propose(self, history):
            return torch.ones(len(history), 1)

    problem = line()
    assert size(problem, {"a": 0.52}, advisor=Highest(problem), studies=50).runs == 3
    short = size(problem, {"a": 0.3}, advisor=Highest(problem))
    assert (short.runs, short.extrapolated) == (None, 10) and "a longer horizon" in str(short)
    assert size(problem, {"a": 1.2}, advisor=Highest(problem), studies=50).runs == 0


def test_rising_times_get_the_best_schedule_for_each_number():
    """The best times are the last ones, 1, 0.8 and so on. The first two of four would give a precision of 3.1."""
    problem = line(noise=0.5, space=vsoed.Times(0, 1, min_gap=0.2))
    assert size(problem, {"a": 0.38}, studies=50).runs == 2
    full = size(problem, {"a": 0.1}, studies=50)
    assert full.runs is None and full.curve[-1]["runs"] == 6 and "no room for more" in str(full)


def test_plans_are_compared_by_their_widths_and_by_the_runs_that_match_the_users():
    problem = line(horizon=8)
    mine = vsoed.Protocol(problem, [0.55] * 8, name="mine")
    best = vsoed.optimize_protocol(problem, cycles=1, progress=False)
    comparison = vsoed.evaluate(best, problem, baselines=[mine], trajectories=8, contrasts=50)
    header, widths, needed = compare_plans(comparison.plans, problem).table
    assert header == ["", "mine", "best protocol"]
    exact = [2 * st.norm.ppf(0.95) / math.sqrt(1 + 8 * x**2) for x in (0.55, 1)]
    assert [float(cell.split()[0]) for cell in widths[1:]] == pytest.approx(exact, rel=0.015)
    assert needed[1:] == ["8", "3"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assurance": 90}, "between 0 and 1"),
        ({"advisor": "best"}, 'give "planner", "protocol"'),
        ({"assurance": 0.99, "studies": 100}, "from 500"),
        ({"most": 0}, "most is 0"),
        ({"until": {"b": 0.1}}, 'until names "b"'),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(vsoed.InputError, match=message):
        vsoed.sample_size(line(), **{"until": {"a": 0.1}} | options)
