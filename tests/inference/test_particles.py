"""The particle posterior against exact posteriors and evidences."""

import math

import pytest
import scipy.stats
import torch
from torch.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Categorical,
    Dirichlet,
    Gamma,
    LKJCholesky,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import lightning_vsoed as vsoed
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.inference.particle_set import FINE, SURPRISING, UNEXPLAINED
from lightning_vsoed.inference.particles import ParticleFilter
from lightning_vsoed.inference.restart import all_at_once
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

NAN = math.nan


def simulator_of(observe, prior, horizon=4, **more):
    return Simulator(vsoed.Problem(vsoed.Model(observe, prior, **more), {"x": vsoed.Interval(0, 1)}, horizon))


def history_of(xs, ys):
    xs, ys = (torch.as_tensor(x, dtype=torch.float64) for x in (xs, ys))
    return History(xs.view(1, -1, 1), ys.view(1, len(xs), -1))


def posterior(simulator, xs, ys):
    particles = ParticleFilter(likelihoods_of(simulator)).run(history_of(xs, ys))
    with seeded(0):
        return particles, particles.moved_draws(0, 4096)[0]


@pytest.mark.parametrize(("size", "noise", "rows"), [(1, 1e-7, 2), (3, 0.3, 300), (10, 0.01, 25)])
def test_a_linear_model_has_its_normal_posterior_and_evidence(size, noise, rows):
    def basis(x):
        return (math.pi * x[:, None] * torch.arange(size)).cos()

    prior = {"w": Normal(torch.zeros(size).double(), 1.0)}
    simulator = simulator_of(lambda p, d: {"y": Normal((p["w"] * basis(d["x"])).sum(1), noise)}, prior)
    with seeded(1):
        xs = torch.rand(rows).double()
        ys = basis(xs) @ torch.randn(size).double() + noise * torch.randn(rows)
    precision = torch.eye(size) + basis(xs).T @ basis(xs) / noise**2
    exact = MultivariateNormal(torch.linalg.solve(precision, basis(xs).T @ ys) / noise**2, precision_matrix=precision)
    evidence = Normal(basis(xs) @ exact.mean, noise).log_prob(ys).sum() + prior["w"].log_prob(exact.mean).sum()
    particles, draws = posterior(simulator, xs, ys)
    white = (draws - exact.mean) @ torch.linalg.cholesky(precision)
    assert white.mean(0).abs().max() < 0.08 and (white.T.cov() - torch.eye(size)).abs().max() < 0.1
    assert float(particles.log_evidence) == pytest.approx(float(evidence - exact.log_prob(exact.mean)), abs=0.6)
    assert (particles.verdicts == FINE).all()


@pytest.mark.parametrize(
    ("prior", "outcome", "ys", "exact"),
    [
        (Beta(0.5, 0.5), lambda a: Binomial(50, a), [1, 0, 2], scipy.stats.beta(3.5, 147.5)),
        (scipy.stats.beta(2, 3), Bernoulli, [1] * 20, scipy.stats.beta(22, 3)),
        (Gamma(0.1, 0.01), Poisson, [400, 380, 420], scipy.stats.gamma(1200.1, scale=1 / 3.01)),
        (Dirichlet(torch.ones(3)), Categorical, [0] * 12 + [1, 2, 2], scipy.stats.beta(13, 5)),
        (Uniform(-9.0, 9.0), lambda a: Uniform(a - 1e-4, a + 1e-4), [1, 1.0001], scipy.stats.uniform(1, 1e-4)),
    ],
)
def test_conjugate_posteriors(prior, outcome, ys, exact):
    _, draws = posterior(simulator_of(lambda p, d: {"y": outcome(p["a"])}, {"a": prior}), [0.5] * len(ys), ys)
    assert scipy.stats.kstest(draws[:, 0], exact.cdf).statistic < 0.04


def test_a_comb_of_peaks_matches_a_fine_grid():
    def observe(p, d):
        return {"y": Normal((40 * p["a"] * d["x"]).cos(), 0.1)}

    xs, ys, grid = [1.0, 1.0, 0.5, 0.05], [0.3, 0.35, -0.8, 0.4], torch.linspace(-5, 5, 200_001).double()
    fit = sum(observe({"a": grid}, {"x": x})["y"].log_prob(torch.tensor(y)) for x, y in zip(xs, ys, strict=True))
    joint = fit + Normal(0.2, 1.0).log_prob(grid)
    particles, draws = posterior(simulator_of(observe, {"a": Normal(0.2, 1.0)}), xs, ys)
    assert (torch.searchsorted(draws[:, 0].sort().values, grid) / 4096 - joint.softmax(0).cumsum(0)).abs().max() < 0.05
    assert float(particles.log_evidence) == pytest.approx(float(joint.logsumexp(0)) + math.log(5e-5), abs=0.2)


def test_discrete_and_matrix_nuisances_are_learned_too():
    def observe(p, d):
        return {"y": Normal(p["a"] + p["n"] * d["x"] + 0 * p["root"][:, 1, 0], 0.5)}

    simulator = simulator_of(observe, {"a": Normal(0.0, 1.0)}, nuisance={"n": Poisson(4.0), "root": LKJCholesky(2)})
    _, draws = posterior(simulator, [1.0, 0.0], [9.0, 0.5])
    counts = torch.arange(30.0)
    given = MultivariateNormal(torch.stack([counts, 0 * counts], 1), torch.eye(2) / 4 + 1)
    exact = (Poisson(4.0).log_prob(counts) + given.log_prob(torch.tensor([9.0, 0.5]))).softmax(0)
    assert draws[:, 1].long().bincount(minlength=30) / 4096 == pytest.approx(exact, abs=0.04)
    assert draws[:, 4:].square().sum(1) == pytest.approx(torch.ones(4096), abs=1e-5)


def autoregression(p, d, stage, history):
    return {"y": Normal(p["a"] * (history["y"][:, -1] if stage else 0) + p["b"] * d["x"] * (1 + stage), p["noise"])}


def test_ranks_of_the_truth_are_uniform_and_a_row_is_the_same_alone_or_resumed():
    prior = {"a": Uniform(-1.0, 1.0), "b": Normal(0.0, 2.0)}
    simulator = simulator_of(autoregression, prior, 6, nuisance={"noise": Gamma(2.0, 10.0)})
    batch, particle_filter = simulator.pilot()[:200], ParticleFilter(likelihoods_of(simulator), 512)
    particles = particle_filter.run(batch.history())
    with seeded(0):
        ranks = (particles.draws(0, 512) < torch.cat([batch.parameters, batch.nuisance], 1)[:, None]).float().mean(1)
    assert min(scipy.stats.kstest(column, "uniform").pvalue for column in ranks.T) > 0.01
    assert (particles.verdicts != FINE).sum() <= 1
    own = batch[137:138].history()
    resumed = particle_filter.run(own, particle_filter.run(own.before(3)))
    assert resumed.sets[0].points.equal(particles.sets[0].points[137:138])


@pytest.mark.parametrize(
    "outcome", [lambda m: Normal(m, 1.0), lambda m: MultivariateNormal(m, torch.tensor([[1, 0.8], [0.8, 1]]))]
)
def test_lost_readings_add_exactly_nothing(outcome):
    simulator = simulator_of(lambda p, d: {"y": outcome(p["a"][:, None].expand(-1, 2))}, {"a": Normal(0.0, 1.0)})
    _, draws = posterior(simulator, [0.1, 0.2], [[2, NAN], [NAN, 4]])
    assert (float(draws.mean()), float(draws.var())) == pytest.approx((2, 1 / 3), abs=0.04)
    assert posterior(simulator, [0.1, 0.5, 0.2, 0.5], [[2, NAN], [NAN, NAN], [NAN, 4], [NAN, NAN]])[1].equal(draws)


def test_the_verdicts_name_a_surprising_and_an_impossible_result():
    line = simulator_of(lambda p, d: {"y": Normal(p["a"], 0.1)}, {"a": Normal(0.0, 1.0)})
    particles, draws = posterior(line, [0.5] * 3, [1.0, 1.1, 3.0])
    assert particles.verdicts.tolist() == [[FINE, FINE, SURPRISING]]
    assert float(draws.mean()) == pytest.approx(510 / 301, abs=0.01)
    box = simulator_of(lambda p, d: {"y": Uniform(p["a"] - 0.1, p["a"] + 0.1)}, {"a": Normal(0.0, 1.0)})
    for simulator, wrong in ((box, 2.0), (line, 1e30)):
        particles, draws = posterior(simulator, [0.5] * 3, [1.0, wrong, 1.0])
        assert particles.verdicts.tolist() == [[FINE, UNEXPLAINED, UNEXPLAINED]]


def test_a_lost_peak_is_found_again():
    """The first result leaves a < 0 a chance of e^-18, and the second is possible only there."""

    def observe(p, d):
        return {"y": Normal(p["a"].sign(), 0.01 + d["x"])}

    simulator = simulator_of(observe, {"a": Normal(0.0, 1.0)})
    particles, draws = posterior(simulator, [0.323, 0.0], [1.0, -1.0])
    exact = math.log(0.5) + float(Normal(-1.0, torch.tensor([0.333, 0.01])).log_prob(torch.tensor([1.0, -1.0])).sum())
    assert (draws < 0).all() and float(particles.log_evidence) == pytest.approx(exact, abs=0.2)


def test_a_peak_with_narrow_noise_keeps_its_weight_beside_one_with_wide_noise():
    """Both signs of b explain the result equally well, but a power of the likelihood starves the sharper."""

    def observe(p, d):
        return {"y": Normal(p["a"], torch.where(p["b"] > 0, 1e-6, 0.03).double())}

    prior = {"a": Normal(0.0, torch.ones(()).double()), "b": Normal(0.0, 1.0)}
    particles, draws = posterior(simulator_of(observe, prior), [0.5], [0.3])
    assert float((draws[:, 1] > 0).float().mean()) == pytest.approx(0.5, abs=0.12)
    assert float(particles.log_evidence) == pytest.approx(-0.045 - 0.5 * math.log(2 * math.pi), abs=0.3)


@pytest.mark.parametrize("path", ["in turn", "at once"])
@pytest.mark.parametrize("ys", [[2.0], [2.0, 2.002, 1.999]])
def test_an_unknown_gain_that_scales_the_noise_too_has_its_exact_posterior(ys, path):
    """Given the gain the results are jointly normal, so one quadrature over its logarithm is exact."""

    def observe(p, d):
        gain = p["log_gain"].exp()
        return {"y": Normal(gain * p["a"], 0.005 * gain)}

    one = torch.ones(()).double()
    simulator = simulator_of(observe, {"log_gain": Normal(one, 3.0), "a": Normal(0 * one, 30.0)})
    grid, history = torch.linspace(-8, 14, 4401).double(), history_of([0.5] * len(ys), ys)
    covariance = (2 * grid).exp()[:, None, None] * (900 + 0.005**2 * torch.eye(len(ys)).double())
    joint = MultivariateNormal(torch.zeros(len(ys)).double(), covariance).log_prob(history.observations[0, :, 0])
    joint += Normal(1.0, 3.0).log_prob(grid) + (grid[1] - grid[0]).log()
    shares = torch.tensor([0.1, 0.5, 0.9]).double()
    quantiles, below, evidence = grid[torch.searchsorted(joint.softmax(0).cumsum(0), shares)], [], []
    for seed in range(10):  # one sampler's shares have a standard deviation of up to 0.06
        sampler = ParticleFilter(likelihoods_of(simulator), seed=seed)
        at_once = path == "at once"
        found = all_at_once(sampler.priors[0], history, 2048, (seed,)) if at_once else sampler.run(history).sets[0]
        log_gain = sampler.coordinates[0].draws(found.points)[0, :, :1]
        below.append(found.log_weights[0].exp() @ (log_gain < quantiles).double())
        evidence.append(float(found.log_evidence))
    assert torch.stack(below).mean(0).tolist() == pytest.approx(shares.tolist(), abs=0.05)
    assert sum(evidence) / 10 == pytest.approx(float(joint.logsumexp(0)), abs=0.15)
