"""The proposal for many unknowns, against the posterior of a linear model."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, kl_divergence

import lightning_vsoed as vsoed
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.inference.linearised import can_linearise, linearised_posterior
from lightning_vsoed.inference.particles import ParticleFilter
from lightning_vsoed.inference.path import TemperingPath
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

SIZE, ROWS, NOISE = 14, 8, 0.3
NAMES = tuple(f"x{i}" for i in range(SIZE))


def particle_filter(link=lambda x: x):
    def observe(p, d):
        return {"y": Normal(link((p["w"] * torch.stack([d[name] for name in NAMES], -1)).sum(-1)), NOISE)}

    model = vsoed.Model(observe, {"w": Normal(torch.ones(SIZE), 2.0)})
    return ParticleFilter(likelihoods_of(Simulator(vsoed.Problem(model, {NAMES: vsoed.Interval(-1, 1)}, ROWS))))


def history():
    with seeded(0):
        return History(2 * torch.rand(1, ROWS, SIZE).double() - 1, 2 * torch.randn(1, ROWS, 1).double())


def test_it_is_the_tempered_posterior_of_a_linear_model_with_a_lost_result():
    found, seen = particle_filter(), history()
    seen.observations[0, 2] = math.nan
    coordinates = found.coordinates[0]
    path = TemperingPath(coordinates.likelihood, seen, ROWS - 1, torch.tensor([[0.25]]).double())
    assert can_linearise(coordinates, path, 256)
    with seeded(1):
        proposal = linearised_posterior(coordinates, path, 0.3 * coordinates.from_prior(256))

    x, weights = seen.designs[0], torch.tensor([1, 1, 0, 1, 1, 1, 1, 0.25]).double() / NOISE**2
    precision = torch.eye(SIZE) / 4 + x.T @ (weights[:, None] * x)
    mean = torch.linalg.solve(precision, 1 / 4 + x.T @ (weights * seen.observations[0, :, 0].nan_to_num()))
    ours = MultivariateNormal(proposal.mean[0, 0, :, 0], scale_tril=proposal.root[0, 0])
    assert kl_divergence(MultivariateNormal(mean, precision_matrix=precision), ours) < 0.01


def test_the_particles_have_the_exact_evidence():
    seen = history()
    x = seen.designs[0]
    exact = MultivariateNormal(x.sum(1), 4 * x @ x.T + NOISE**2 * torch.eye(ROWS)).log_prob(seen.observations[0, :, 0])
    assert particle_filter().run(seen).log_evidence.item() == pytest.approx(exact.item(), abs=0.3)


def test_both_modes_of_a_model_that_is_far_from_linear_keep_their_weights():
    """The result gives the size of one sum, whose prior is normal with mean 1 and standard deviation 2."""
    designs = torch.zeros(1, 1, SIZE).double().index_fill(2, torch.tensor(0), 1.0)
    particles = particle_filter(torch.abs).run(History(designs, torch.full((1, 1, 1), 2.0).double()))
    odds = math.exp((3**2 - 1**2) / (2 * (4 + NOISE**2)))
    with seeded(0):
        share = (particles.draws(0, 4096)[0, :, 0] > 0).double().mean().item()
    assert share == pytest.approx(odds / (1 + odds), abs=0.05)
