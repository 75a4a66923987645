"""A target for the posterior networks with less noise than the truth alone: their own draws, weighted by Bayes' rule.

The truth is a draw from the exact posterior. Put among draws from q, and weighted as they are, it leaves the weighted
set an exact sample too (conditional importance sampling). So the loss keeps its expectation, however poor q is.
"""

import math

import torch
from torch import Tensor

from ..inference.likelihood import ModelLikelihood
from ..networks.heads import Posteriors, Quantity
from ..problem.distributions import unvalidated
from ..problem.trajectories import Trajectories
from ..problem.variables import unpack


class ReweightedDraws:
    """For a problem's one model, whose parameters are ``quantity``."""

    def __init__(self, likelihood: ModelLikelihood, quantity: Quantity, count: int) -> None:
        self.likelihood, self.quantity, self.count = likelihood, quantity, count

    def log_q(self, posteriors: Posteriors | None, batch: Trajectories) -> Tensor:
        """The weighted mean of the log posteriors of the truth and the draws, ``[batch, horizon + 1]``."""
        assert posteriors is not None
        density, quantity = posteriors.densities[0], self.quantity
        with torch.no_grad():
            draws = quantity.sample(density, self.count).unflatten(0, (len(batch), -1))
            draws = torch.cat([batch.parameters[:, None, None].expand(-1, draws.shape[1], -1, -1), draws], 2)
            point = quantity.point(draws.flatten(0, 1))
        log_q = Quantity.log_prob(density, point).view(draws.shape[:3])
        with torch.no_grad():
            log_weights = (self._log_joint(draws, batch) - log_q).nan_to_num(-math.inf, -math.inf, -math.inf)
            weights = log_weights.softmax(-1).float()
        return (weights * log_q.where(weights > 0, 0.0)).sum(-1)

    def _log_joint(self, draws: Tensor, batch: Trajectories) -> Tensor:
        """Of ``draws [batch, horizon + 1, count, width]``, each with the results up to its stage."""
        device, prior = draws.device, self.likelihood.model.prior
        if self.likelihood.simulator.on_cpu:
            draws, batch = draws.cpu(), batch.to("cpu")
        values = {name: x.to(prior.dtypes[name]) for name, x in unpack(prior.variables, draws.flatten(0, 2)).items()}
        with unvalidated():
            log_prior = prior.log_prob(values, draws.shape[:3].numel()).view(draws.shape[:3])
        terms = [self.likelihood.log_prob(own, batch.history(stage)) for stage, own in enumerate(draws.unbind(1))]
        return (torch.stack(terms, 1) + log_prior.to(draws.device)).to(device)
