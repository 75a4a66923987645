"""The posteriors of all of a problem's models and targets, read from one context."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..problem.spec import ModelSpec
from ..problem.variables import width
from .discrete import DiscreteHead
from .layers import constant, log_softmax, mlp
from .mixture import BoundedMixtureHead, Density, MixtureHead
from .settings import AgentSpec
from .standardize import Standardizer, Support


class Point(NamedTuple):
    """Values in a head's space, under each labelling of their exchangeable blocks."""

    z: Tensor  # [..., labellings, size]
    log_det: Tensor  # [..., labellings], less the log of their number


class Quantity(nn.Module):
    """One model's parameters or predictions: the way between their units and a head's space."""

    labellings: Tensor

    def __init__(self, index: int, model: ModelSpec, target: str, standardized: bool) -> None:
        super().__init__()
        self.index, self.target, self.variables = index, target, model.variables(target)
        self.width = width(self.variables)
        self.places = model.places if target == "parameters" else ()
        self.map = Standardizer(self.variables) if standardized else Support(self.variables)
        constant(self, "labellings", model.labellings(target))

    def point(self, values: Tensor) -> Point:
        z, log_det = self.map(values[..., self.labellings])
        return Point(z.float(), (log_det - math.log(len(self.labellings))).float())

    def sample(self, density: Density, count: int) -> Tensor:
        """``[rows, count, width]`` in the problem's units, each under a random labelling."""
        values = self.map.inverse(density.sample(count))
        drawn = torch.randint(len(self.labellings), values.shape[:2], device=values.device)
        return values.gather(-1, self.labellings[drawn])

    @staticmethod
    def log_prob(density: Density, point: Point) -> Tensor:
        """``[rows, points]``. The average over labellings of a normalised density is normalised."""
        log_prob = density.log_prob(point.z.flatten(1, 2)).view(point.z.shape[:3]) + point.log_det
        return log_prob[..., 0] if log_prob.shape[-1] == 1 else log_prob.logsumexp(-1)


def quantities(spec: AgentSpec) -> list[Quantity]:
    return [
        Quantity(index, model, target, standardized=spec.posterior.kind != "bounded-mixture")
        for index, model in enumerate(spec.hinted_problem().models)
        for target in ("parameters", "prediction")
        if target in spec.targets and model.variables(target)
    ]


@dataclass
class Posteriors:
    log_models: Tensor | None  # [rows, models]
    densities: list[Density]  # one for each quantity


class Heads(nn.Module):
    """The model classifier and a density for each quantity."""

    def __init__(self, context: int, anchors: int, wanted: list[Quantity], spec: AgentSpec) -> None:
        super().__init__()
        settings, models = spec.posterior, len(spec.problem.models)
        self.classifier = None
        if "model" in spec.targets:
            self.classifier = mlp(context, settings.classifier, models, settings.activation, gain=0.3)
        self.densities, self.models = nn.ModuleList(), [quantity.index for quantity in wanted]
        for quantity in wanted:
            if any(quantity.map.counts):
                self.densities.append(DiscreteHead(context, anchors, quantity.map.counts, settings))
            elif settings.kind == "mixture":
                self.densities.append(MixtureHead(context, anchors, quantity.map.size, settings))
            elif settings.kind == "bounded-mixture":
                self.densities.append(BoundedMixtureHead(context, quantity.map, settings))
            else:
                from .flow import FlowHead

                self.densities.append(FlowHead(context, anchors, quantity.map.size, settings))

    def forward(self, hidden: Tensor, anchors: Tensor, rows: list[Tensor] | None = None) -> Posteriors:
        """``hidden [batch, stages, context]`` and ``anchors [batch, stages, anchors]``, the first two axes flattened.

        ``rows`` limits each model's densities to those of the batch.
        """
        whole = hidden.flatten(0, 1), anchors.flatten(0, 1)
        own = [(hidden.index_select(0, r).flatten(0, 1), anchors.index_select(0, r).flatten(0, 1)) for r in rows or ()]
        log_models = None if self.classifier is None else log_softmax(self.classifier(whole[0]))
        heads = zip(self.densities, self.models, strict=True)
        return Posteriors(log_models, [head(*(own[model] if own else whole)) for head, model in heads])
