"""A policy's posterior networks, trained further on designs that are not its actor's."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..advisors.policy import Policy
from ..algorithm.optimizer import GuardedAdam, rate_factor
from ..algorithm.settings import OptimizerSettings
from ..networks.layers import has_bf16, set_bf16
from ..seeding import seeded
from ..settings import as_settings
from ..simulation.designer import Designer, replay
from ..simulation.simulator import Simulator
from ..training.data import default_batch_size


def refit_for_random(policy: Policy, simulator: Simulator, steps: int, seed: int) -> Policy:
    """A copy of ``policy`` whose posteriors can judge random designs."""
    return _refitted(policy, simulator, simulator.random, steps, seed, deployed=False)


def with_fixed_design(policy: Policy, simulator: Simulator, designs: Tensor, steps: int, seed: int) -> Policy:
    """A copy of ``policy`` that gives ``designs [horizon, design]`` whatever the results, with posteriors for them."""
    agent = _refitted(policy, simulator, replay(designs), steps, seed, deployed=True).agent
    agent.follow(designs)
    return Policy(agent, replace(policy.provenance, scores={}))


@torch.enable_grad()
def _refitted(
    policy: Policy, simulator: Simulator, designer: Designer, steps: int, seed: int, deployed: bool
) -> Policy:
    """A ``deployed`` copy also keeps up the posteriors outside its goal, and goes on losing readings."""
    agent, settings = copy.deepcopy(policy.agent).requires_grad_(True), policy.provenance.settings
    shared, bf16 = agent.spec.encoder.kind == "attention", has_bf16(torch.device("cpu"))
    rates = as_settings(OptimizerSettings, settings.get("optimizer") if shared else None, "optimizer")
    optimizer = GuardedAdam(agent.belief, rates.beta2, muon=shared and rates.muon_lr > 0, bf16=bf16)
    size = default_batch_size(simulator.problem.horizon, agent.spec.grid)
    targets, lost = (agent.spec.targets, settings.get("lost", 0.0)) if deployed else (policy.weights, 0.0)
    set_bf16(agent, bf16)
    for step in range(steps):
        factor = rate_factor(step, step / steps, steps, decay=None)
        optimizer.set_rates(factor * rates.posterior_lr * (1 if shared else 0.25), factor * rates.muon_lr)
        with seeded(seed, "random", step):
            batch = simulator.roll_out(designer, size, "train", step * size, lost=lost)
        agent.belief.features.note_range(batch.observations)
        log_q = agent.belief.assess(batch).log_q
        loss = -torch.stack([log_q[target].mean() for target in targets]).sum()
        loss.backward()
        optimizer.descend(loss, rates.clip)
    return Policy(agent, policy.provenance)
