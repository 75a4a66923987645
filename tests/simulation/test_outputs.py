"""What a simulator may return, and the mistakes with a batch that are found before any result is."""

import numpy as np
import pytest
import scipy.stats as st
import torch
from torch.distributions import Dirichlet, Exponential, Multinomial, NegativeBinomial, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.outputs import realize

pytestmark = pytest.mark.filterwarnings("error:.*mixes the rows")
A, W = {"a": Normal(0.0, 1.0)}, {"w": Uniform(torch.zeros(2), torch.ones(2))}


def problem_of(observe, prior=A, cost=None, **declared):
    return vsoed.Problem(vsoed.Model(observe, prior, **declared), {"x": vsoed.Interval(0, 1)}, 3, cost)


def line(p, d):
    return {"y": Normal(p["a"] * d["x"], 0.1)}


def summary(problem, rows):
    return vsoed.Planner(problem).start(rows).posterior().summary()["parameters"]


@pytest.mark.parametrize(
    "declare",
    [
        lambda: problem_of(lambda p, d: {"y": Normal(d["x"] * p["w"][:, 0] / p["w"].sum(), 0.1)}, W),
        lambda: problem_of(lambda p, d: {"y": Normal(d["x"] * p["w"].mean(), 0.1)}, W),
        lambda: problem_of(lambda p, d: {"y": Normal(d["x"] * p["w"].softmax(0)[:, 0], 0.1)}, W),
        lambda: problem_of(lambda p, d: {"y": Normal(d["x"] * p["w"][0][1], 0.1)}, W),
        lambda: problem_of(lambda p, d: {"y": Normal(p["a"] * (d["x"] - d["x"].mean()), 0.1)}),
        lambda: problem_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 0.1 * p["a"].abs().max())}),
        lambda: problem_of(lambda p, d, history: {"y": Normal(p["a"] + history["y"].sum(), 0.1)}),
        lambda: problem_of(vsoed.from_numpy(lambda p, d: {"y": st.norm(d["x"] * np.linalg.norm(p["w"]), 1)}), W),
        lambda: problem_of(line, predict=lambda p: {"z": p["a"] / p["a"].norm()}),
        lambda: problem_of(lambda p, d: {"y": Normal(d["x"] * p["w"][:, 0] / p["w"].max(), 0.1)}, W),
        lambda: problem_of(line, cost=lambda d: d["x"].sum()),
    ],
)
def test_a_planner_refuses_rows_that_mix(declare):
    with pytest.raises(vsoed.SimulationError, match="mixes the rows"):
        vsoed.Planner(declare())


@pytest.mark.parametrize(
    "observe",
    [
        lambda p, d: {"y": p["w"][:, 0] / p["w"].sum() + 0.001 * torch.randn_like(d["x"])},
        vsoed.from_numpy(lambda p, d, rng: {"y": rng.poisson(20 * d["x"] * p["w"].mean())}),
    ],
)
def test_training_refuses_plain_values_that_mix(observe):
    with pytest.raises(vsoed.SimulationError, match="mixes the rows"):
        vsoed.train(problem_of(observe, W), iterations=1, progress=False)


def steps_for_the_whole_batch(p, d):
    step, level = d["x"].max() / 200, torch.ones_like(d["x"])
    for index in range(200):
        level = level - p["w"][:, 0] * level * (d["x"] - index * step).clamp(0, step)
    return {"y": Normal(level * p["w"][:, 1], 0.01)}


@pytest.mark.parametrize(
    "observe",
    [
        steps_for_the_whole_batch,
        vsoed.from_numpy(lambda p, d, rng: {"y": rng.poisson(30 * p["w"].sum(1)) + rng.normal(d["x"], 5)}),
        lambda p, d: {"y": torch.distributions.Gamma(p["w"].sum(1), 1.0).sample() * torch.randn_like(d["x"])},
    ],
)
def test_a_solvers_error_and_shifted_noise_are_no_mixing(observe):
    assert "3 experiments" in vsoed.check(problem_of(observe, W))


def test_a_prior_of_length_one_is_named():
    prior = {"a": Exponential(torch.tensor([2.0]))}
    with pytest.raises(vsoed.SimulationError, match=r'\[batch, batch\]. The distribution of "a" has shape \(1,\)'):
        vsoed.check(problem_of(line, prior))
    seven = problem_of(lambda p, d: {"y": Normal(p["a"] * torch.arange(7.0), 1.0)}, prior)
    assert "y[6]" in vsoed.check(seven)


def test_multinomial_draws_have_the_right_moments():
    shares = torch.tensor([0.2, 0.0, 0.5, 0.3])
    with seeded(0):
        counts = realize(Multinomial(10**6, shares.expand(20_000, 4))).double()
    assert (counts.sum(1) == 10**6).all()
    np.testing.assert_allclose(counts.mean(0), 1e6 * shares, atol=15)
    np.testing.assert_allclose(counts.T.cov() / 1e6, shares.diag() - shares.outer(shares), atol=0.01)


def test_a_batched_multinomial_of_scipy_gives_the_conjugate_posterior():
    observe = vsoed.from_numpy(lambda p, d: {"y": st.multinomial(np.where(d["x"] > 0.5, 20, 10), p["r"])})
    problem = problem_of(observe, {"r": Dirichlet(torch.ones(3).double())})
    found = summary(problem, [{"x": 1, "y": [12, 6, 2]}, {"x": 0, "y": [5, 5, 0]}])
    assert [row["mean"] for row in found.values()] == pytest.approx(np.array([18, 12, 3]) / 33, abs=0.01)
    assert 0.5 < vsoed.Planner(problem).start().ask()["x"] <= 1


@pytest.mark.parametrize(
    "law",
    [
        lambda mean: st.Normal(mu=mean, sigma=0.5),
        lambda mean: 0.5 * st.Normal() + mean,
        lambda mean: st.truncate(st.Normal(mu=mean, sigma=0.5), lb=-20),
    ],
)
def test_scipys_newer_distributions_are_observations(law):
    problem = problem_of(vsoed.from_numpy(lambda p, d: {"y": law(p["a"] * d["x"])}))
    found = summary(problem, [{"x": 1, "y": 1.0}])["a"]
    assert (found["mean"], found["sd"]) == pytest.approx((0.8, 0.2**0.5), abs=0.03)


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (st.rv_histogram(([1, 3], [0.0, 1, 2]), density=False), 1.25),
        (st.rv_discrete(values=([1, 4], [0.25, 0.75])), 3.25),
        (st.Mixture([st.Normal(), st.Normal(mu=3.0, sigma=1.0)], weights=[0.75, 0.25]), 0.75),
    ],
)
def test_scipys_unfrozen_distributions_and_mixtures_are_priors(prior, mean):
    assert summary(problem_of(line, {"a": prior}), [])["a"]["mean"] == pytest.approx(mean, abs=0.1)


@pytest.mark.parametrize("law", [lambda a: np.ma.log(a), lambda a: st.norm(0, a), lambda a: st.Normal(mu=0, sigma=a)])
def test_a_masked_or_invalid_output_counts_as_nan(law):
    with pytest.raises(vsoed.SimulationError, match=r'NaN for "y" .* a=-'):
        vsoed.check(problem_of(vsoed.from_numpy(lambda p, d: {"y": law(p["a"])})))


def test_a_negative_binomial_with_a_tiny_probability_has_its_mean():
    with seeded(0):
        counts = realize(NegativeBinomial(1e9, probs=torch.full((10_000,), 3e-9)))
    assert float(counts.mean()) == pytest.approx(3, abs=0.06)  # torch's own draws have a mean of 119
