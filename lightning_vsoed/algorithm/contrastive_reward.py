"""Rewards for experiments that teach little: how far each one moves the importance weights of draws from the prior.

The posterior is then a broad shell or ridge. A mixture captures only part of it, and would reward only that part.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..inference.likelihood import CHUNK, ModelLikelihood
from ..problem.distributions import unvalidated
from ..problem.trajectories import Trajectories


class ContrastiveReward:
    """For one model whose simulator reads neither ``stage`` nor ``history``."""

    def __init__(self, likelihood: ModelLikelihood, count: int) -> None:
        self.simulator, self.likelihood, self.count = likelihood.simulator, likelihood, count
        self.cap = math.log(count + 1)

    @torch.no_grad()
    def gains(self, batch: Trajectories) -> Tensor:
        """``[batch, horizon]``: the divergence of the weights after each experiment from those before it.

        The truth is one of the draws, so the expected sum is sPCE, with far less noise than its usual terms have.
        """
        device = batch.designs.device
        batch = batch.to("cpu") if self.simulator.on_cpu else batch
        others = self.likelihood.prior_draws(self.count).to(batch.designs.device)
        size = max(1, CHUNK // (self.count * batch.designs.shape[1]))
        return torch.cat([self._gains(part, others) for part in batch.split(size)]).to(device)

    def share(self, gains: Tensor) -> Tensor:
        """The weight to give these rewards. It falls from 1 to 0 as their sum goes from 2 nats to 1 below its cap."""
        return (self.cap - 1 - gains.sum(1).mean()).clamp(0, 1)

    def _gains(self, batch: Trajectories, others: Tensor) -> Tensor:
        draws = torch.cat([batch.parameters[:, None], others.expand(len(batch), -1, -1)], 1)
        with unvalidated():
            found = self.likelihood.distribution(draws, batch.designs, batch.history(0))
            terms = found.log_prob(batch.observations.flatten(0, 1)[None, :, :, None])
        terms = terms.view(len(batch), -1, self.count + 1).nan_to_num(-1e9, -1e9, -1e9)
        log_weights = F.pad(terms, (0, 0, 1, 0)).cumsum(1).log_softmax(-1).clamp_(min=-40).float()
        return (log_weights[:, 1:].exp() * log_weights.diff(dim=1)).sum(-1)
