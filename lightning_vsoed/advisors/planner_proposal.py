"""What a trained policy proposes to the planner: draws for the particles' moves, and designs to start a search from.

A network's last digits depend on its batch, and resampling would magnify them. So whatever reaches the
particles or the search is computed one history at a time.
"""

import math

import torch
from torch import Tensor

from ..networks.agent import Follower
from ..problem.distributions import draw_seed
from ..problem.trajectories import History
from ..seeding import seeded
from .policy import Policy

# As many designs as one generation of the search adds, with twice the actor's own spread so that they differ.
ACTOR_DRAWS, ACTOR_SPREAD = 24, 2.0


class PolicyProposal:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def reads(self, history: History) -> Tensor:
        """Which rows the policy can take, ``[batch]``."""
        policy, told = self.policy, history.observations[:, : history.stage - history.pending]
        fits = history.stage <= policy.horizon and history.pending < policy.spec.batch
        return (~told.isnan().any(2).any(1) | policy.takes_missing) & fits

    def __call__(self, history: History, model: int, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """An independence proposal: draws of the network's posterior, and ``log q(parameters) - log q(draws)``."""
        drawn, ratio = parameters.clone(), parameters.new_full(parameters.shape[:2], -math.inf)
        key, count = draw_seed(), parameters.shape[1]
        for row in (self.reads(history) & self.policy.has_posterior(history.stage)).nonzero()[:, 0].tolist():
            beliefs = self.policy.believe(history[row : row + 1])
            if beliefs.has("parameters", model):
                with seeded(key):
                    own = beliefs.sample("parameters", model, count)[0]
                drawn[row] = own.where(own.isfinite(), drawn[row])
                before, after = beliefs.log_prob(model, torch.cat([parameters[row], drawn[row]])[None])[0].split(count)
                ratio[row] = (before - after).nan_to_num(-math.inf, -math.inf, -math.inf)
        return drawn, ratio

    def suggestions(self, history: History) -> Tensor:
        """The policy's own design, then other draws of its actor: ``[batch, 1 + ACTOR_DRAWS, design]``."""
        key, agent, rows = draw_seed(), self.policy.agent, []
        for own in (history[row : row + 1] for row in range(len(history))):
            with seeded(key):
                design = Follower(agent)(own).design
                rows.append(torch.cat([design[:, None], agent.draws(own, ACTOR_DRAWS, ACTOR_SPREAD)], 1))
        return torch.cat(rows)
