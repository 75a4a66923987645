"""A warm-start rule for problems that give none, learned by reward-weighted regression.

The true parameters are only an input to its loss, as they are to the posterior's. Designs come from
the rule applied to a posterior sample.
"""

import dataclasses
import math

from torch import Tensor, nn

from ..networks.agent import Agent
from ..networks.heads import Posteriors
from ..networks.mixture import Mixture, MixtureHead
from ..networks.settings import PosteriorSettings
from ..problem.trajectories import Trajectories
from .warm_start import can_warm_start, guess_models

LEAST_SCALE = 0.05  # in the actor's units; the rule learns from its own designs, and would shrink to a point


def can_learn_rule(agent: Agent) -> bool:
    """Whether actions are places in a range, and parameters are standardised, so that one rate suits every problem.

    A deterministic actor is left out: it would imitate the middle of the rule's modes, and ends up worse.
    """
    spec, space = agent.spec, agent.space
    places = not space.choices and all(part.space.absolute for part in space.parts)
    return (
        places
        and can_warm_start(agent)
        and spec.actor.kind == "stochastic"
        and spec.posterior.kind != "bounded-mixture"
    )


class LearnedRule(nn.Module):
    """For each model, a mixture over actions that is linear in the standardised parameters."""

    RATE = 1e-2

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        wanted = agent.belief.wanted
        self.served = [i for i, quantity in enumerate(wanted) if quantity.target == "parameters"]
        sizes, settings = [wanted[i].map.size for i in self.served], PosteriorSettings(components=4, correlations=0)
        self.heads = nn.ModuleList(MixtureHead(size, size, agent.space.action_size, settings) for size in sizes)

    def loss(self, agent: Agent, batch: Trajectories, rewards: Tensor) -> Tensor:
        """The negative log likelihood of the batch's actions, each weighted by the square of its gain."""
        weights, points = rewards.float().clamp(min=0).square(), agent.belief.truth(batch).points
        total = weights.new_zeros(())
        for head, i in zip(self.heads, self.served, strict=True):
            own = (batch.model == agent.belief.wanted[i].index)[:, None]
            total = total - (own * weights * _mixture(head, points[i].z[:, 0]).log_prob(batch.actions)).sum()
        return total / weights.sum().clamp(min=1e-12)

    def action(self, agent: Agent, posteriors: Posteriors, past: Tensor) -> Tensor:
        """``[batch, action]``. A guess of a model without parameters gets a random design."""
        guessed = guess_models(agent, posteriors, len(past))
        action = agent.encode(agent.space.random(past), past)
        for head, i in zip(self.heads, self.served, strict=True):
            drawn = _mixture(head, posteriors.densities[i].sample(1)[:, 0]).sample(1)[:, 0]
            action = drawn.where(guessed == agent.belief.wanted[i].index, action)
        return action.clamp(-agent.reach, agent.reach)


def _mixture(head: nn.Module, z: Tensor) -> Mixture:
    mixture = head(z, z)
    return dataclasses.replace(mixture, log_scale=mixture.log_scale.logaddexp(z.new_full((), math.log(LEAST_SCALE))))
