"""The posterior that a user reads is right within its stated error, or a warning says why not."""

import math
import warnings
from itertools import count, islice

import numpy as np
import pytest
import scipy.stats as st
import torch
from generated import Case, tried
from planning import UNIT, problem_of
from scipy.special import softmax
from torch import distributions as D

import lightning_vsoed as vsoed
from lightning_vsoed.live.accuracy import Accuracy

pytestmark = pytest.mark.filterwarnings("ignore::lightning_vsoed.VsOEDWarning")


def summary_of(problem, results, **settings):
    return vsoed.Planner(problem, **settings).start([{"x": 1.0, "y": y} for y in results]).posterior().summary()


def line(p, d):
    return {"y": D.Normal(p["a"] * d["x"], 0.3)}


@pytest.mark.parametrize("seed", [*range(30), 149, 646, 10303, 224, 264])
def test_a_generated_problem_matches_its_grid(seed):
    """The last have modes far in the prior's tail (three), a rare state that moves the support, and two like modes."""
    outcome = tried(seed)
    assert not outcome.silent, f"{outcome.case}: {outcome.wrong}"


def test_the_grid_exposes_a_posterior_that_lacks_half_of_the_results(monkeypatch):
    start = vsoed.Planner.start
    monkeypatch.setattr(vsoed.Planner, "start", lambda self, rows: start(self, rows[::2]))
    # With a discrete prior or bounded noise, half of the results may tell as much as all do.
    cases = (Case(seed) for seed in count())
    plain = (x for x in cases if (x.prior, x.noise, x.history) == ("normal", "normal", "typical") and len(x.rows) > 3)
    assert all(tried(case.seed).silent for case in islice(plain, 3))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [1, -1])
def test_outliers_that_agree_and_come_first_do_not_decide_the_mode(seed, order):
    results, grid = [-1.52, -1.49, -1.5, 0.83, 0.78, 0.8, 0.81][::order], np.linspace(-4, 4, 40_001)
    weights = softmax(st.norm.logpdf(grid) + sum(st.t(3, grid, 0.04).logpdf(y) for y in results))
    found = summary_of(
        problem_of(lambda p, d: {"y": D.StudentT(3.0, p["a"] * d["x"], 0.04)}, horizon=9), results, seed=seed
    )
    assert found["parameters"]["a"]["mean"] == pytest.approx(weights @ grid, abs=0.005)


@pytest.mark.parametrize("positives", [3, 4, 8])
def test_a_state_too_rare_for_any_particle_gets_its_probability_by_bayes_rule(positives):
    test = problem_of(
        lambda p, d: {"y": D.Bernoulli(0.05 + 0.9 * p["a"] * d["x"])}, {"a": D.Bernoulli(1e-5)}, horizon=9
    )
    odds = 1e-5 * 19**positives
    assert summary_of(test, [1] * positives)["parameters"]["a"]["mean"] == pytest.approx(odds / (1 + odds), abs=0.02)


def test_two_copies_of_a_model_with_many_parameters_are_equally_probable():
    rng, names = np.random.default_rng(1), tuple(f"x{i}" for i in range(20))
    designs = rng.uniform(-1, 1, (16, 20))
    results = designs @ rng.normal(size=20) + 0.3 * rng.normal(size=16)

    def observe(p, d):
        return {"y": D.Normal((p["w"] * torch.stack([d[name] for name in names], -1)).sum(-1), 0.3)}

    twins = [vsoed.Model(observe, {"w": D.Normal(torch.zeros(20), 1.0)}, name=name) for name in "ab"]
    rows = [
        dict(zip(names, x, strict=True)) | {"y": y} for x, y in zip(designs.tolist(), results.tolist(), strict=True)
    ]
    found = vsoed.Planner(vsoed.Problem(twins, {names: vsoed.Interval(-1, 1)}, 16)).start(rows).posterior().summary()
    assert found["models"]["a"]["probability"] == pytest.approx(0.5, abs=0.03)
    assert 0 < found["errors"]["a"]["probability"] < 0.02 and not found["warnings"]


def test_the_stated_error_of_a_mean_is_small_and_covers_its_spread_over_seeds():
    precision = 1 + 3 / 0.3**2
    found = [summary_of(problem_of(line), [0.4, 0.9, 0.5], seed=seed) for seed in range(20)]
    misses = np.array([x["parameters"]["a"]["mean"] - 1.8 / 0.3**2 / precision for x in found])
    stated = np.array([next(iter(x["errors"].values()))["parameters"]["a"]["mean"] for x in found])
    assert math.sqrt(np.mean((misses / stated) ** 2)) < 1.3 and stated.max() < 0.02 / math.sqrt(precision)
    assert not any(x["warnings"] for x in found)


def test_an_uncertain_evidence_brings_a_warning_only_where_it_could_change_the_answer():
    accuracy = Accuracy([4000.0, 4000.0], [0.5, 0.5])
    (warning,) = accuracy.warnings(["a", "b"], torch.tensor([[0.5, 0.5]]).double().log())
    assert "Monte Carlo error of 0.15" in warning  # (sigmoid(2 sqrt(0.5)) - 0.5) / 2
    assert not accuracy.warnings(["a", "b"], torch.tensor([[0.0, -20.0]]).double())


def test_a_posterior_with_more_modes_than_the_particles_can_hold_brings_a_warning():
    def observe(p, d):
        return {"y": D.Normal(torch.cos(40 * p["w"]).sum(1) * d["x"], 0.002)}

    problem = problem_of(observe, {"w": D.Normal(torch.zeros(4), 1.0)})
    found = summary_of(problem, [3.995, 3.997], particles=64)
    assert any("not reliable" in text for text in found["warnings"])


def test_a_simulator_that_gives_nan_where_the_results_point_is_named():
    def observe(p, d):
        return {"y": D.Normal((p["a"] * d["x"]).where(p["a"] > -3.8, math.nan), 0.3, validate_args=False)}

    with pytest.warns(vsoed.VsOEDWarning, match="NaN"):
        summary_of(problem_of(observe, horizon=9), [-4.2] * 8)
    with warnings.catch_warnings(action="error", category=vsoed.VsOEDWarning):
        summary_of(problem_of(observe), [0.5] * 3)


def test_a_nan_that_passes_blames_the_simulator_and_leaves_no_trace():
    factor, rows = [1.0], [{"x": 1.0, "y": 0.5}, {"x": 1.0, "y": 0.6}]

    def observe(p, d):
        return {"y": D.Normal(p["a"] * d["x"] * factor[0], 0.1, validate_args=False)}

    problem = vsoed.Problem(vsoed.Model(observe, {"a": D.Normal(0.0, 1.0)}), UNIT, 4)
    experiment = vsoed.Planner(problem).start(rows[:1])
    factor[0] = math.nan
    with pytest.raises(vsoed.SimulationError, match="NaN"):
        experiment.tell({"y": 0.6}, {"x": 1.0})
    factor[0] = 1.0
    experiment.tell({"y": 0.6}, {"x": 1.0})
    assert experiment.posterior().summary() == vsoed.Planner(problem).start(rows).posterior().summary()
