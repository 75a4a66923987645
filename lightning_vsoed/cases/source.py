"""Case 1: finding sources in the plane from the log of their summed intensity."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

import lightning_vsoed as vsoed

BACKGROUND, SOFTENING, NOISE, WALL = 0.1, 1e-4, 0.5, 6.0
Values = dict[str, Tensor]


def observe(count: int, p: Values, design: Values) -> dict[str, Normal]:
    intensity: Any = BACKGROUND
    for i in range(1, count + 1):
        dx, dy = p[f"x{i}"] - design["x"], p[f"y{i}"] - design["y"]
        intensity = dx.mul_(dx).addcmul_(dy, dy).add_(SOFTENING).reciprocal_().add_(intensity)
    return {"log_intensity": Normal(intensity.log_(), NOISE)}


def predict(count: int, p: Values) -> Values:
    """The log of the flux through the wall at x = 6."""
    gap = WALL - torch.stack([p[f"x{i}"] for i in range(1, count + 1)])
    return {"log_flux": (math.pi * gap / (SOFTENING + gap.square()) ** 1.5).sum(0).abs().log()}


def source_model(count: int, prior: Any, hints: bool, **declared: Any) -> vsoed.Model:
    """A model of ``count`` like sources at ``(x1, y1), (x2, y2), ...``, each coordinate from ``prior``."""
    blocks = [(f"x{i}", f"y{i}") for i in range(1, count + 1)]
    if hints:  # a sample's labels are random, so its first source is any of them
        declared |= {"exchangeable": blocks, "places": blocks, "warm_start": lambda p: {"x": p["x1"], "y": p["y1"]}}
    priors = {name: prior for block in blocks for name in block}
    return vsoed.Model(prior=priors, name=f"{count} source{'s' * (count > 1)}", **declared)


def source_counts(sources: int | Sequence[int]) -> list[int]:
    counts = list(sources) if isinstance(sources, Iterable) else [sources]
    if len(counts) > 6 or not all(isinstance(count, Integral) and 1 <= count <= 6 for count in counts):
        raise vsoed.InputError(f"sources is {sources!r}; give a number from 1 to 6, or a list of them.")
    return [int(count) for count in counts]


def source(sources: int | Sequence[int] = 2, horizon: int = 30, hints: bool = True) -> vsoed.Problem:
    """A list of ``sources`` gives a model for each number.

    ``hints`` declares that the sources are exchangeable, that they are places in the design space,
    and that measuring at one is a good start. The problem is the same without.
    """
    models = [
        source_model(count, Normal(0.0, 1.0), hints, observe=partial(observe, count), predict=partial(predict, count))
        for count in source_counts(sources)
    ]
    return vsoed.Problem(models, design={("x", "y"): vsoed.Interval(-4, 4)}, horizon=horizon)
