"""What a policy adds to the planner, and that the two together are no worse than the policy."""

import problems
import pytest
import torch
from planning import NORMAL, charging, problem_of, runs
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.inference.likelihood import likelihoods_of
from lightning_vsoed.inference.particles import ParticleFilter
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator


def information(batch):
    """Of the charging problem, exactly."""
    x = batch.designs[..., 0]
    return float((((1 - x) * (0.5 + (x.cumsum(1) - x) ** 3)).square().sum(1).log1p() / 2).mean())


def test_the_policys_foresight_is_kept_where_one_step_ahead_loses():
    problem = charging()
    policy = problems.quick(problem, 25)
    alone, both = vsoed.Planner(problem, particles=256), vsoed.Planner(problem, policy, particles=256)
    alone.greedy = both.greedy = True
    myopic, trained, joined = (information(runs(who, problem, 8)) for who in (alone, policy, both))
    assert myopic < 0.4 and trained > 1.5
    assert joined >= trained - 1e-6  # the network's last float32 digit depends on its batch


def test_a_poor_policy_is_overruled():
    problem = charging()
    policy = problems.quick(problem, 1)
    trained, joined = (information(runs(who, problem, 8)) for who in (policy, vsoed.Planner(problem, policy)))
    assert trained < 2 and joined > 3


@pytest.mark.parametrize("goal", [{"parameters": 1}, {"prediction": 1}, {"model": 1}])
def test_rollouts_judge_any_goal_and_cost(goal):
    """The cost leaves the first design no choice, which the untrained policy does not know."""
    models = [
        vsoed.Model(
            lambda p, d, sign=sign: {"y": Normal(sign + p["a"] * d["x"] + p["b"], 1.0)},
            {"a": NORMAL},
            {"b": NORMAL},
            predict=lambda p: {"z": p["a"] + p["b"]},
        )
        for sign in (-1, 1)
    ]
    problem = vsoed.Problem(models, {"x": vsoed.Interval(0, 1)}, 2, cost=lambda d, stage: 50 * (d["x"] - 0.9).abs())
    planner = vsoed.Planner(problem, problems.quick(problem, 1, goal=goal), particles=256)
    assert planner.goal.given().items() >= goal.items()
    assert planner.start().ask()["x"] == pytest.approx(0.9, abs=0.01)


def test_a_guide_brings_in_a_peak_without_bending_the_posterior():
    """The peak at 2 is as heavy as the one at 0, but too narrow for any of 256 particles to land on."""

    def observe(p, d):
        peaks = torch.stack([Normal(0.0, 0.2).log_prob(p["a"]), Normal(2.0, 1e-6).log_prob(p["a"])])
        return {"y": Normal((2 * (14 - peaks.logsumexp(0))).sqrt(), 1.0)}

    def guide(history, model, parameters):
        fits = torch.distributions.MixtureSameFamily(
            torch.distributions.Categorical(torch.ones(2)), Normal(*torch.tensor([[0, 2], [0.2, 1e-6]]).double())
        )
        drawn = fits.sample(parameters.shape)
        return drawn, (fits.log_prob(parameters) - fits.log_prob(drawn))[..., 0]

    prior = {"a": torch.distributions.Uniform(torch.tensor(-3.0).double(), 3.0)}
    simulator, history = Simulator(problem_of(observe, prior)), History(*torch.zeros(2, 1, 1, 1).double())
    with seeded(0):
        shares = [
            (ParticleFilter(likelihoods_of(simulator), 256, 0, g).run(history).draws(0, 256) > 1.5)
            for g in (None, guide)
        ]
    assert [float(x.float().mean()) for x in shares] == pytest.approx([0, 0.5], abs=0.1)


def test_with_the_shipped_policy_it_pins_down_two_sources():
    problem, policy = vsoed.cases.source(), vsoed.Policy.load(problems.ROOT / "data/policies/source.safetensors")
    planner = vsoed.Planner(problem, policy, particles=512)
    batch = runs(planner, problem, 2)
    with seeded(0):
        draws = planner.posterior(batch.designs, batch.observations).sample(200).unflatten(-1, (2, 2))
    misses = (draws[:, :, None] - batch.parameters.view(2, 2, 1, 2)).norm(dim=-1).amin(-1)
    assert misses.median(0).values.max() < 0.02
