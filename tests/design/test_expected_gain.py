"""The expected gain against closed forms and quadrature."""

import math

import numpy as np
import problems
import pytest
import scipy.stats
import torch
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Gamma,
    Independent,
    Laplace,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import lightning_vsoed as vsoed
from lightning_vsoed.design.gain import information, model_information
from lightning_vsoed.inference.likelihood import ModelLikelihood
from lightning_vsoed.problem.distributions import unvalidated
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

NORMAL = {"a": Normal(0.0, 1.0)}


def likelihood_of(observe, prior=NORMAL, horizon=4, **more):
    problem = vsoed.Problem(vsoed.Model(observe, prior, **more), {"x": vsoed.Interval(0, 3)}, horizon)
    return ModelLikelihood(Simulator(problem))


def quantiles(count):
    with seeded(count):
        return torch.special.ndtri((torch.randperm(count) + 0.5) / count).double().view(1, count, 1)


def gains(likelihood, draws, xs, seed=0, group=1, stage=0):
    designs = torch.tensor(xs, dtype=torch.float64).view(1, -1, 1).expand(len(draws), -1, -1)
    history = likelihood.simulator.pilot()[: len(draws)].history(stage)
    with seeded(seed), unvalidated():
        return information(likelihood.distribution(draws, designs, history, False), group).view(len(draws), -1)


def summed(table):
    """The information in a table ``[outcomes, draws]``."""
    return float((table * (table / table.mean(1, keepdim=True)).log()).nansum(0).mean())


def test_a_normal_gain_is_the_closed_form_from_faint_to_far_past_the_log_of_the_draws():
    likelihood = likelihood_of(lambda p, d: {"y": Normal(p["a"] * d["x"], 1.0)})
    xs = [0.0, 0.1, 1.0, 10.0, 100.0, 1e3, 1e5]
    exact = torch.tensor(xs).square().log1p() / 2
    found = gains(likelihood, quantiles(256), xs)[0]
    assert found[:4] == pytest.approx(exact[:4], rel=0.1, abs=1e-5)
    assert found[4:] == pytest.approx(exact[4:], abs=0.35) and found[-1] > 2 * math.log(256)


@pytest.mark.parametrize("columns", [2, 5, 300])
def test_an_array_of_readings_gains_what_their_mean_would(columns):
    def observe(p, d):
        return {"y": Independent(Normal((p["a"] * d["x"])[:, None].expand(-1, columns), columns**0.5), 1)}

    likelihood = likelihood_of(observe)  # one estimate rests on 32 results, so take the mean of several
    found = torch.cat([gains(likelihood, quantiles(250 + seed), [0.5, 3.0], seed) for seed in range(20)]).mean(0)
    assert found == pytest.approx(torch.tensor([0.5, 3.0]).square().log1p() / 2, rel=0.12)


@pytest.mark.parametrize(
    ("outcome", "values", "tolerance"),
    [
        (lambda q: Bernoulli(q), range(2), 1e-4),
        (lambda q: Bernoulli(logits=q.logit()), range(2), 1e-4),
        (lambda q: Binomial(9, q), range(10), 1e-4),
        (lambda q: Categorical(torch.stack([q, q * q, 1 - q], -1)), range(3), 1e-4),
        (lambda q: Binomial(200, q), range(201), 0.1),
        (lambda q: Poisson(2 * q), range(30), 0.15),
        (lambda q: Poisson(50 * q), range(120), 0.1),
        (lambda q: Laplace(q, 0.2), np.arange(-3, 4, 0.01), 0.15),
        (lambda q: Gamma(5.0, 5 / q), np.arange(0.001, 6, 0.002), 0.15),
        (lambda q: Uniform(q, q + 0.3), np.arange(0, 1.3, 0.001), 0.1),
    ],
)
def test_other_outcomes_gain_what_a_sum_over_them_gives(outcome, values, tolerance):
    likelihood = likelihood_of(lambda p, d: {"y": outcome(torch.sigmoid(p["a"] * d["x"]))})
    draws, values = quantiles(512), torch.tensor(list(values)).float()
    distribution = outcome(torch.sigmoid(draws.flatten().float()))
    distribution._validate_args = False
    table = distribution.log_prob(values[:, None]).exp() * (values[1] - values[0])
    assert float(gains(likelihood, draws, [1.0])) == pytest.approx(summed(table), rel=tolerance)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda m: Normal(m, 1.0),
        lambda m: Laplace(m, 1.0),
        lambda m: Poisson(m.exp()),
        lambda m: MultivariateNormal(torch.stack([m, m], -1), torch.eye(2)),
        lambda m: scipy.stats.logistic(m.numpy()),
    ],
)
def test_candidates_and_rows_share_their_noise(outcome):
    found = gains(likelihood_of(lambda p, d: {"y": outcome(p["a"] * d["x"])}), quantiles(64).expand(3, -1, -1), [1, 1])
    assert found.min() > 0.05 and found.std() < 1e-6


def test_what_varies_within_a_group_counts_as_noise():
    likelihood = likelihood_of(
        lambda p, d: {"y": Normal(p["a"] * d["x"] + p["b"], 0.001)}, nuisance={"b": Normal(0.0, 1.0)}
    )
    draws = torch.cartesian_prod(quantiles(64).flatten(), quantiles(32).flatten())[None]
    found = gains(likelihood, draws, [0.0, 1.0, 3.0], group=32)[0]
    assert found == pytest.approx(torch.tensor([0.0, 1.0, 9.0]).log1p() / 2, abs=0.08)


def test_the_gain_about_the_model_matches_quadrature_and_is_nil_for_sharp_twins():

    simulator, designs = Simulator(problems.two_models(0.3)), torch.tensor([[[0.0], [1.0], [3.0]]]).double()
    history, chances = simulator.pilot()[:1].history(0), torch.tensor([[0.3, 0.7]] * 3)
    draws = quantiles(512), torch.zeros(1, 512, 0)
    with seeded(0):
        found = [ModelLikelihood(simulator, i).distribution(draws[i], designs, history) for i in range(2)]
        exact = [problems.two_models_information(x, 0.3) for x in (0.0, 1.0, 3.0)]
        assert model_information(found, chances) == pytest.approx(torch.tensor(exact), abs=0.015)
        sharp = likelihood_of(lambda p, d: {"y": Normal(p["a"] * (1 + d["x"]), 1e-5)})
        twins = [sharp.distribution(torch.randn(1, 512, 1), designs, history) for _ in range(2)]
        assert model_information(twins, chances).max() < 0.02


@pytest.mark.parametrize(("back", "brief"), [(1, True), (2, False)])
def test_a_history_is_cut_short_only_for_a_simulator_that_reads_no_further(back, brief):
    def observe(p, d, stage, history):
        return {"y": Normal(p["a"] * (history["y"][:, -back] if stage >= back else d["x"]), 1.0)}

    likelihood = likelihood_of(observe, horizon=5)
    history = likelihood.simulator.pilot()[:6].history(4)
    found = gains(likelihood, quantiles(256).expand(6, -1, -1), [1.0], stage=4)
    assert likelihood._reads_last_only is brief
    assert found[:, 0] == pytest.approx(history.observations[:, -back, 0].square().log1p() / 2, rel=0.15)
