"""Conditional normalizing flows on nflows' coupling layers.

Importing nflows loads matplotlib, so this module is imported only when a flow is built.
"""

from dataclasses import dataclass
from functools import partial

import torch
from nflows.transforms import (
    AffineCouplingTransform,
    CompositeTransform,
    PiecewiseRationalQuadraticCouplingTransform,
)
from torch import Tensor, nn

from ..numerics.transforms import HALF_LOG_2PI
from .layers import Exact, mlp
from .mixture import normals
from .settings import PosteriorSettings

TAIL = 4.0  # splines are the identity beyond it; nflows fails at the edge of a large bound


class _AffineCoupling(AffineCouplingTransform):
    """nflows caps the scale at 1.001, with which a flow could not sharpen a posterior."""

    def _scale_and_shift(self, transform_params: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale = transform_params.chunk(2, 1)
        return (4 * (log_scale / 4).tanh()).exp(), shift


class _Conditioner(nn.Module):
    """A coupling layer's arguments, from the untouched variables and the context."""

    def __init__(self, inputs: int, outputs: int, context: int, networks: int, settings: PosteriorSettings) -> None:
        super().__init__()
        self.hidden_features = 1  # nflows divides a spline's arguments by its root; ours start small already
        self.networks = nn.ModuleList(
            mlp(inputs + context, settings.hidden or (64,), outputs // networks, settings.activation, gain=0.1)
            for _ in range(networks)
        )

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        both = torch.cat([inputs.clamp(-20, 20), context], -1)
        return torch.cat([network(both) for network in self.networks], -1)


@dataclass
class Flow:
    layers: CompositeTransform
    context: Tensor  # [rows, context]
    location: Tensor  # [rows, size]
    log_scale: Tensor

    def _each(self, points: int) -> Tensor:
        return self.context[:, None].expand(-1, points, -1).flatten(0, 1)

    def log_prob(self, z: Tensor) -> Tensor:
        w = ((z - self.location[:, None]) * (-self.log_scale).exp()[:, None]).flatten(0, 1)
        u, log_det = self.layers(_off_edge(w), self._each(z.shape[1]))
        log_base = -(0.5 * u.square() + HALF_LOG_2PI).sum(-1)
        return (log_base + log_det).view(z.shape[:2]) - self.log_scale.sum(-1, keepdim=True)

    def sample(self, count: int, even: bool = False) -> Tensor:
        rows, size = self.location.shape
        u = normals((rows, count, size), even, self.location.device).flatten(0, 1)
        w, _ = self.layers.inverse(_off_edge(u), self._each(count))
        return self.location[:, None] + self.log_scale.exp()[:, None] * w.view(rows, count, size)

    def peak(self) -> tuple[Tensor, Tensor]:
        return self.location, self.log_scale

    def negative_entropy(self) -> None:
        return None


def _off_edge(x: Tensor) -> Tensor:
    return torch.where(x.abs() == TAIL, x * (1 - 1e-6), x)


class _SplineCoupling(PiecewiseRationalQuadraticCouplingTransform):
    def _piecewise_cdf(self, inputs: Tensor, transform_params: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
        # nflows crashes when no input lies inside the tails, so one that does rides along.
        inputs = torch.cat([inputs, torch.zeros_like(inputs[:1])])
        outputs, log_det = super()._piecewise_cdf(inputs, torch.cat([transform_params, transform_params[:1]]), inverse)
        return outputs[:-1], log_det[:-1]


class FlowHead(nn.Module):
    """Coupling layers over the standardised space, which alternate between its halves."""

    def __init__(self, context: int, anchors: int, size: int, settings: PosteriorSettings) -> None:
        super().__init__()
        self.size = size
        self.features = mlp(context, settings.features, context, settings.activation) if settings.features else None
        self.locate = Exact(context + anchors, 2 * size, gain=0.3) if settings.located else None
        # In one dimension affine layers only add up to a normal. There a spline takes the whole
        # variable, and reads the context alone.
        affine = settings.coupling == "affine" and size > 1
        conditioner = partial(_Conditioner, context=context, networks=1 + affine, settings=settings)
        layers = []
        for layer in range(2 * settings.transforms):
            mask = [int(size == 1 or (i >= size // 2) == (layer % 2 == 0)) for i in range(size)]
            if affine:
                layers.append(_AffineCoupling(mask, conditioner))
            else:
                layers.append(_SplineCoupling(mask, conditioner, num_bins=8, tails="linear", tail_bound=TAIL))
        self.layers = CompositeTransform(layers)

    def forward(self, hidden: Tensor, anchors: Tensor) -> Flow:
        context = hidden if self.features is None else self.features(hidden)
        if self.locate is None:
            zeros = hidden.new_zeros(len(hidden), self.size)
            return Flow(self.layers, context, zeros, zeros)
        location, log_scale = self.locate(torch.cat([hidden, anchors], -1)).chunk(2, -1)
        return Flow(self.layers, context, location, (2 * log_scale).clamp(-10, 2))
