"""A policy's network posteriors, as ``Posterior`` reads them."""

import torch
from torch import Tensor

from ..networks.heads import Posteriors, Quantity


class NetworkBeliefs:
    def __init__(self, wanted: list[Quantity], posteriors: Posteriors, rows: int) -> None:
        self.rows, self.log_models = rows, posteriors.log_models
        self.heads = {(q.target, q.index): (q, d) for q, d in zip(wanted, posteriors.densities, strict=True)}

    def has(self, target: str, model: int) -> bool:
        return (target, model) in self.heads

    @torch.no_grad()
    def sample(self, target: str, model: int, count: int) -> Tensor:
        quantity, density = self.heads[target, model]
        return quantity.sample(density, count)

    @torch.no_grad()
    def log_prob(self, model: int, values: Tensor) -> Tensor:
        quantity, density = self.heads["parameters", model]
        return Quantity.log_prob(density, quantity.point(values))
