"""The bound with no cap, against closed forms."""

import math

import problems
import pytest
import torch
from problems import roll_out
from torch.distributions import Beta, Binomial, Dirichlet, LogNormal, Normal, Uniform

import lightning_vsoed as vsoed
from lightning_vsoed.evaluation.adaptive import AdaptiveContrasts, adaptive_terms
from lightning_vsoed.evaluation.density import FittedDensity
from lightning_vsoed.inference.likelihood import ModelLikelihood, likelihoods_of
from lightning_vsoed.problem.variables import pack
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

UNIT = {"d": vsoed.Interval(0, 1)}


def sharp(noise=0.01):
    """Five unknowns, each read twice whatever the design."""
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"], noise)}, {"a": Normal(torch.zeros(5), 1.0)})
    return vsoed.Problem(model, UNIT, 2)


def exact(reads, noise=0.01):
    return 2.5 * math.log1p(reads / noise**2)


def test_it_reaches_twenty_five_nats_with_little_noise():
    batch = roll_out(sharp(), None, 60)
    with seeded(0):
        lower, upper, _ = adaptive_terms(likelihoods_of(Simulator(sharp())), batch, ["parameters"], 1000, [1, 2])[
            "parameters"
        ]
    assert exact(2) > 24.7 and (upper - lower).mean() < 0.01
    assert lower.std(0).max() < 0.2  # the plain terms scatter by 2.2
    assert lower.mean(0).tolist() == pytest.approx([exact(1), exact(2)], abs=0.05)


@pytest.mark.parametrize(("shift", "width"), [(0.0, 0.1), (3.0, 1.0), (0.0, 30.0)])
def test_a_poor_proposal_leaves_it_a_lower_bound(shift, width):
    """Too narrow, off the peak, and far too wide."""
    batch = roll_out(sharp(), None, 100)
    with seeded(0):
        draws = batch.observations.mean(1, keepdim=True) + 0.007 * (shift + width * torch.randn(100, 128, 5))
        contrasts = AdaptiveContrasts(ModelLikelihood(Simulator(sharp())), batch.history(), draws)
        lower, upper, _ = contrasts.bounds(batch.parameters, 200) - exact(2)
    assert lower.mean() < -0.5 and upper.mean() > 0.5


def test_the_steadier_terms_keep_the_plain_bounds_mean():
    """With three contrasts the bound is far from tight, and must be just as far."""
    problem = sharp(1.0)
    batch, likelihood = roll_out(problem, None, 3000), ModelLikelihood(Simulator(problem))
    with seeded(0):
        draws = likelihood.prior_draws(32)[None].expand(3000, -1, -1)
        contrasts = AdaptiveContrasts(likelihood, batch.history(), draws)
        lower, _, control = contrasts.bounds(batch.parameters, 3)
        drawn = contrasts.proposal.sample(3).where(torch.rand(3000, 3, 1) > 0.1, torch.randn(3000, 3, 5))
    drawn = torch.cat([batch.parameters[:, None], drawn], 1)
    fit = Normal(drawn[:, :, None], 1.0).log_prob(batch.observations[:, None]).sum((2, 3))
    prior = Normal(0, 1).log_prob(drawn).sum(2).exp()
    weights = fit.exp() * prior / (0.9 * contrasts.proposal.log_prob(drawn).exp() + 0.1 * prior)
    difference = lower - (fit[:, 0] - weights.mean(1).log())
    assert lower.mean() < exact(2, 1.0) - 1
    assert all(x.mean().abs() < 3 * x.std() / 3000**0.5 for x in (difference, control))


def test_a_bounded_prior_and_counts():
    model = vsoed.Model(lambda p, d: {"heads": Binomial(1000, p["bias"])}, {"bias": Uniform(0.0, 1.0)})
    problem = vsoed.Problem(model, UNIT, 1)
    batch = roll_out(problem, None, 60)
    heads = batch.observations[:, 0, 0]
    with seeded(0):
        terms = adaptive_terms(likelihoods_of(Simulator(problem)), batch, ["parameters"], 8000, [1])["parameters"]
    assert (terms.lower[:, 0] + Beta(1 + heads, 1001 - heads).entropy()).abs().mean() < 0.03


def test_the_fitted_density_is_normalised_and_is_that_of_its_samples():
    given = {"a": LogNormal(0.0, 0.5), "b": LogNormal(0.0, 0.5), "s": Dirichlet(torch.ones(3) * 3)}
    prior = vsoed.Model(lambda p, d: 0, given).prior
    with seeded(0):
        values = prior.sample(20_000)
        draws = pack(prior.variables, values, values["a"])
        lopsided = draws[draws[:, 0] > draws[:, 1]][None, :500]
        density = FittedDensity(prior.variables, lopsided, draws, torch.tensor([[0, 1, 2, 3, 4], [1, 0, 2, 3, 4]]))
        ratio = (density.log_prob(draws[None])[0] - prior.log_prob(values, 20_000)).exp()
        own = density.sample(20_000)[0]
    assert float(ratio.mean()) == pytest.approx(1, abs=0.03)
    assert (own.log().mean(0) - (ratio[:, None] * draws.log()).mean(0)).abs().max() < 0.04


def test_a_capped_spce_gets_the_adaptive_bound_beside_it():
    policy = vsoed.VsOEDModule(sharp(), **problems.SMALL).policy()  # untrained, so its posterior is no help
    comparison = vsoed.evaluate(policy, sharp(), baselines=[], trajectories=40, contrasts=100, progress=False)
    scores = comparison["scores"]["policy"]
    assert scores["measure"] == "sPCE" and scores["information"]["mean"] == pytest.approx(math.log(101), abs=1e-3)
    asked = vsoed.score(policy, sharp(), measure="adaptive", trajectories=40, contrasts=500)
    for found in (scores["adaptive"]["information"], asked["information"]):
        assert found["mean"] == pytest.approx(exact(2), abs=3 * found["stderr"])
    assert asked["measure"] == "adaptive bound" and "adaptive" not in asked
    assert "adaptive bound" in comparison.table()[0]


def test_it_is_refused_without_a_likelihood():
    policy = vsoed.VsOEDModule(problems.bisection(), **problems.SMALL).policy()
    with pytest.raises(vsoed.InputError, match=r"adaptive bound is not valid.*implicit"):
        vsoed.score(policy, problems.bisection(), measure="adaptive")
