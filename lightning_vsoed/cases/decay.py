"""The quickstart: when to measure a decaying signal, to learn its rate and its amplitude."""

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal, Uniform

import lightning_vsoed as vsoed


def observe(p: dict[str, Tensor], design: dict[str, Tensor]) -> dict[str, Normal]:
    return {"signal": Normal(p["amplitude"] * torch.exp(-p["rate"] * design["time"]), 0.05)}


def decay(horizon: int = 5) -> vsoed.Problem:
    """Each experiment reads a fresh sample once, so times may come in any order."""
    model = vsoed.Model(observe, prior={"rate": LogNormal(0.0, 1.0), "amplitude": Uniform(0.5, 2.0)})
    return vsoed.Problem(model, design={"time": vsoed.Interval(0, 10)}, horizon=horizon)
