"""One contract for every posterior, and the causality of the encoders."""

import math

import problems
import pytest
import scipy.stats
import torch
from torch.distributions import Beta, Cauchy, Dirichlet, Gamma, Normal, TransformedDistribution, Uniform
from torch.distributions.transforms import AffineTransform

import lightning_vsoed as vsoed
from lightning_vsoed.live.relabel import relabel
from lightning_vsoed.networks.mixture import TruncatedMixture
from lightning_vsoed.seeding import seeded

KINDS = {
    "mixture": {"kind": "mixture"},
    "bounded": {"kind": "bounded-mixture", "features": [16], "hidden": [16]},
    "affine": {"kind": "flow", "coupling": "affine", "transforms": 2},
    "spline": {"kind": "flow", "coupling": "spline"},
}


def line(low, high, points):
    """Midpoints and their weights."""
    edges = torch.linspace(low, high, points + 1, dtype=torch.float64)
    return (edges[1:] + edges[:-1]) / 2, edges.diff()


def real(points, reach=7.0):
    t, weight = line(-reach, reach, points)
    return t.sinh(), weight * t.cosh()


def unit(points):
    t, weight = line(-26, 26, points)
    return t.sigmoid(), weight * t.sigmoid() * (-t).sigmoid()


def product(first, second):
    return torch.cartesian_prod(first[0], second[0]), torch.outer(first[1], second[1]).flatten()


def simplex(points):
    square, weight = product(unit(points), unit(points))
    a, b = square[:, 0], (1 - square[:, 0]) * square[:, 1]
    return torch.stack([a, b, (1 - a - b).clamp(min=0)], -1), weight * (1 - a)


def positive(points):
    t, weight = line(-30, 10, points)
    return t.exp(), weight * t.exp()


SUPPORTS = {  # prior, exchangeable blocks, quadrature
    "line": ({"a": Normal(1.0, 2.0)}, (), lambda: real(4000)),
    "heavy": ({"a": Cauchy(0.0, 1.0)}, (), lambda: real(20_000, 25)),
    "half-line": ({"a": Gamma(2.0, 1.0)}, (), lambda: positive(4000)),
    "shifted beta": (
        {"a": TransformedDistribution(Beta(2.0, 2.0), AffineTransform(3.0, 2.0))},
        (),
        lambda: (3 + 2 * unit(4000)[0], 2 * unit(4000)[1]),
    ),
    "box and line": (
        {"a": scipy.stats.uniform(0, 1), "b": Normal(0.0, 1.0)},
        (),
        lambda: product(unit(500), real(300, 4)),
    ),
    "simplex": ({"a": Dirichlet(torch.ones(3))}, (), lambda: simplex(500)),
    "exchangeable": (
        {"a": Uniform(0.0, 1.0), "b": Uniform(0.0, 1.0)},
        ["a", "b"],
        lambda: product(unit(500), unit(500)),
    ),
}


def shaken(problem, size=0.04, **settings):
    """An untrained policy whose weights are far enough from their start to exercise every term."""
    module = vsoed.VsOEDModule(problem, **settings)
    with seeded(1), torch.no_grad():
        for parameter in module.agent.parameters():
            parameter += size * torch.randn_like(parameter)
    return module.policy()


@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_posterior_is_a_density_on_the_support_that_its_samples_follow(kind, support):
    prior, blocks, quadrature = SUPPORTS[support]
    model = vsoed.Model(lambda p, d: {"y": Normal(d["d"], 1.0)}, prior, exchangeable=blocks)
    policy = shaken(vsoed.Problem(model, {"d": vsoed.Interval(0, 1)}, 2), posterior=KINDS[kind], encoder={"width": 32})
    policy.save("policy.safetensors")
    posterior = vsoed.Policy.load("policy.safetensors").posterior([[[0.3]]], [[[1.5]]])
    points, weights = quadrature()
    points = points.reshape(len(points), -1)
    mass = posterior.log_prob(points[:, None])[:, 0].exp() * weights
    assert float(mass.sum()) == pytest.approx(1, abs=0.01)

    with seeded(0):
        samples = posterior.sample(20_000)[:, 0]
    assert posterior.log_prob(samples[:, None]).isfinite().all()
    for direction in ([1.0, 0.0, 0.0], [0.3, 1.0, 0.0]):
        direction = torch.tensor(direction, dtype=torch.float64)[: points.shape[1]]
        for share in (0.2, 0.5, 0.8):
            cut = (samples @ direction).quantile(share)
            assert float(mass[points @ direction < cut].sum()) == pytest.approx(share, abs=0.03)
    if support not in ("line", "heavy"):
        assert posterior.log_prob(-torch.ones(1, points.shape[1])) == -math.inf


def test_truncated_normals_equal_scipys_far_into_the_tail():
    for mean, scale in ((0.4, 0.5), (-1.0, 0.01), (2.0, 1e-3)):
        one = torch.ones(1, 1, 1)
        mixture = TruncatedMixture(
            torch.zeros(1, 1), mean * one, (scale * one).log(), [], 0 * one[0].double(), one[0].double()
        )
        scale = float(mixture.log_scale.double().exp())
        exact = scipy.stats.truncnorm(-mean / scale, (1 - mean) / scale, mean, scale)
        point = torch.tensor(exact.median(), dtype=torch.float64)
        assert float(mixture.log_prob(point.view(1, 1, 1))) == pytest.approx(exact.logpdf(point), abs=1e-3)
        with seeded(0):
            assert float((mixture.sample(4000) < point).double().mean()) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("kind", ["affine", "spline"])
def test_a_flow_survives_points_on_and_past_the_edge_of_its_splines(kind):
    problem = vsoed.cases.source(sources=1, horizon=1)
    policy = shaken(problem, posterior=KINDS[kind] | {"located": False})
    flow = policy.posterior(torch.zeros(1, 1, 2), torch.zeros(1, 1, 1))._beliefs.heads["parameters", 0][1]
    for value in (4.0, -4.0, 50.0):
        assert flow.log_prob(torch.full((1, 1, 2), value)).isfinite().all()


def test_an_affine_flow_can_sharpen():
    """nflows' own coupling could not: its scale is 1.001 at most."""
    policy = shaken(vsoed.cases.source(sources=1, horizon=1), 0, posterior=KINDS["affine"] | {"located": False})
    for name, parameter in policy.agent.named_parameters():
        if "densities.0" in name and name.endswith("networks.1.2.bias"):
            parameter += 2
    with seeded(0):
        assert policy.posterior(torch.zeros(1, 1, 2), torch.zeros(1, 1, 1)).sample(1000).std(0).max() < 0.1


PROBLEMS = {
    "source": lambda: vsoed.cases.source(sources=[1, 2], horizon=5),
    "plume": lambda: vsoed.cases.plume(horizon=5),
    "mixed": problems.mixed,
}
RECIPES = {"default": {}, "pooled": {"encoder": {"second_look": False}}, "padded": {"encoder": {"kind": "padded"}}}


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_stage_does_not_see_later_observations(name, recipe):
    problem = PROBLEMS[name]()
    belief = shaken(problem, **RECIPES[recipe]).agent.belief
    batch, other = (problems.roll_out(problem, None, 16, seed) for seed in (0, 1))
    before = belief.assess(batch)
    batch.designs[:, 1:], batch.observations[:, 1:] = other.designs[:, 1:], other.observations[:, 1:]
    after = belief.assess(batch)
    assert before.state.features[:, :2].equal(after.state.features[:, :2])
    assert before.state.anchors[:, :2].equal(after.state.anchors[:, :2])
    assert not before.state.features[:, 2].equal(after.state.features[:, 2])
    for target in before.log_q:
        assert before.log_q[target][:, :2].equal(after.log_q[target][:, :2])
        assert not before.log_q[target][:, 2].equal(after.log_q[target][:, 2])


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_training_scoring_and_deployment_see_the_same_policy(name, recipe):
    problem = PROBLEMS[name]()
    policy = shaken(problem, **RECIPES[recipe])
    batch, agent = problems.roll_out(problem, policy, 16), policy.agent
    assessment = agent.belief.assess(batch)
    for k in range(problem.horizon):
        history = batch.designs[:, :k], batch.observations[:, :k]
        torch.testing.assert_close(policy.design(*history), batch.designs[:, k], atol=1e-3, rtol=1e-3)
        state, _ = agent.belief.state(*agent.remember(batch.history(k)))
        torch.testing.assert_close(state.features[:, 0], assessment.state.features[:, k], atol=1e-3, rtol=1e-3)
    posterior = policy.posterior(batch.designs, batch.observations)
    log_prob = posterior.log_prob(batch.parameters[:, : len(posterior.parameter_names(0))], model=0)
    own = batch.model == 0
    torch.testing.assert_close(log_prob[own], assessment.log_q["parameters"][own, -1], atol=1e-3, rtol=1e-3)


def test_relabelling_keeps_a_well_known_block_apart_from_a_vague_one():
    labellings = torch.tensor([[0, 1, 2, 3], [2, 3, 0, 1]])
    with seeded(0):
        samples = torch.tensor([0.8, -0.5, 0.0, 0.0]) + torch.tensor([0.01, 0.01, 1, 1]) * torch.randn(2000, 1, 4)
        mixed = samples.gather(-1, labellings[torch.randint(2, (2000, 1))]).double()
    aligned, truth = relabel(mixed, labellings, torch.tensor([[0.81, -0.5, 2.0, 1.0]]).double())
    assert aligned.std(0)[0].tolist() == pytest.approx([1, 1, 0.01, 0.01], rel=0.1)
    assert truth[0].tolist() == pytest.approx([2.0, 1.0, 0.81, -0.5])
