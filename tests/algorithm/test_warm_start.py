"""The rule that is learned for a problem that gives none."""

import problems
import pytest
import torch
from problems import fit
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.algorithm.optimizer import GuardedAdam
from lightning_vsoed.networks.heads import Posteriors
from lightning_vsoed.networks.mixture import Mixture
from lightning_vsoed.seeding import seeded

BARE = vsoed.cases.source(horizon=4, hints=False)


@pytest.mark.parametrize(
    ("problem", "settings", "warm"),
    [
        (BARE, {}, True),
        (problems.two_models(), {}, True),
        (BARE, {"warm_start": 0}, False),
        (BARE, {"actor": {"kind": "deterministic"}}, False),
        (BARE, {"actor": {"adaptive": False}}, False),
        (BARE, {"rewards": {"kind": "terminal"}}, False),
        (BARE, {"encoder": {"kind": "padded"}}, False),
        (problems.mixed(), {}, False),
        (vsoed.cases.ces(), {}, False),
    ],
)
def test_which_runs_learn_a_rule(problem, settings, warm):
    assert vsoed.VsOEDModule(problem, **settings, detect_hints=False).algorithm.warm == warm


def test_the_rule_learns_both_places_that_pay():
    """Designs pay near theta and near -theta. Sure of theta, the rule must go to each, and to little else."""
    model = vsoed.Model(lambda p, d: {"y": Normal(p["theta"] * d["d"], 1.0)}, {"theta": Normal(0.0, 1.0)})
    problem = vsoed.Problem(model, {"d": vsoed.Interval(-4, 4)}, horizon=20)
    module = vsoed.VsOEDModule(problem)
    agent, optimizer = module.agent, GuardedAdam(module.rule, 0.99)
    optimizer.set_rates(module.rule.RATE)
    everything = problems.roll_out(problem, None, 400 * 32)
    everything.actions = agent.space.position(everything.designs).float() * agent.reach
    for batch in everything.split(32):
        rewards = torch.exp(-((batch.designs[..., 0].abs() - batch.parameters.abs()) ** 2) / 0.02) - 0.1
        loss = module.rule.loss(agent, batch, rewards)
        loss.backward()
        optimizer.descend(loss, 1.0)

    z = agent.belief.wanted[0].point(torch.full((2000, 1), 1.5)).z
    sure = Posteriors(None, [Mixture(torch.zeros(2000, 1), z, torch.full_like(z, -9), [])])
    past = torch.zeros(2000, 0, 1, dtype=torch.float64)
    with seeded(0), torch.no_grad():
        designs = agent.decode(module.rule.action(agent, sure, past), past)
    for place in (-1.5, 1.5):
        assert ((designs - place).abs() < 0.4).float().mean() > 0.35  # random designs: 0.1


@pytest.mark.parametrize(("hints", "learns"), [(False, True), (True, False)])
def test_training_moves_the_rule_unless_the_problem_has_its_own(hints, learns):
    module = vsoed.VsOEDModule(vsoed.cases.source(horizon=2, hints=hints), **problems.SMALL, detect_hints=False)
    before = torch.nn.utils.parameters_to_vector(module.rule.parameters())
    fit(module, max_steps=2)
    assert before.equal(torch.nn.utils.parameters_to_vector(module.rule.parameters())) != learns
