"""Case 4: a moving sensor in the plumes of one to three sources, under an unknown wind."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed

from . import plume_field as field
from .source import source_counts, source_model

NOISE, INTERVAL, PRICE, START = 0.05, 0.01, 0.1, 0.5
WIND = {"speed": Uniform(0.0, 20.0), "angle": Uniform(0.0, 2 * math.pi)}
PROBES = 128  # points kept of each solve
Values = dict[str, Tensor]
Concentration = Callable[[Tensor, Tensor, Tensor, float], Tensor]
Flux = Callable[[Tensor, Tensor], Tensor]


def wind_of(p: Values) -> Tensor:
    return p["speed"][:, None] * torch.stack([p["angle"].cos(), p["angle"].sin()], -1)


def _each_source(count: int, p: Values) -> tuple[Tensor, Tensor]:
    """Sources and winds ``[count * batch, 2]``. The equation is linear, so their fields add."""
    sources = torch.cat([torch.stack([p[f"x{i}"], p[f"y{i}"]], -1) for i in range(1, count + 1)])
    return sources, wind_of(p).repeat(count, 1)


def observe(count: int, concentration: Concentration, p: Values, design: Values, stage: int) -> dict[str, Normal]:
    point = torch.stack([design["x"], design["y"]], -1).repeat(count, 1)
    parts = concentration(*_each_source(count, p), point, INTERVAL * (stage + 1))
    return {"concentration": Normal(parts.view(count, -1).sum(0), NOISE)}


def predict(count: int, flux: Flux, p: Values) -> Values:
    return {"log_flux": flux(*_each_source(count, p)).view(count, -1).sum(0).abs().clamp(min=1e-30).log()}


def cost(design: Values, stage: int, history: Values) -> Tensor:
    x, y = (history["x"][:, -1], history["y"][:, -1]) if stage else (START, START)
    return PRICE * torch.hypot(design["x"] - x, design["y"] - y)


def solve(p: Values) -> Values:
    """Finite-volume runs for one source, each read at random points and times, and its flux."""
    source, wind = _each_source(1, p)
    points = torch.rand(len(source), PROBES, 2)
    times = INTERVAL * torch.randint(1, round(field.FLUX_TIME / INTERVAL) + 1, (len(source), PROBES))
    values, fluxes = [], []
    for rows in torch.arange(len(source)).split(16):
        solution = field.FiniteVolumes(source[rows], wind[rows])
        values.append(solution.at(points[rows], times[rows]))
        fluxes.append(solution.flux())
    return {
        "probe": probe(source[:, None], wind[:, None], points, times),
        "concentration": torch.cat(values).float(),
        "release": torch.cat([source, wind], -1),
        "flux": torch.cat(fluxes).float(),
    }


def probe(source: Tensor, wind: Tensor, point: Tensor, time: Tensor) -> Tensor:
    """A surrogate's inputs: the offset from the source along and across the wind, the speed and the time."""
    offset, speed = point - source, wind.norm(dim=-1)
    along = (offset * wind).sum(-1) / speed.clamp(min=1e-9)
    distance = (offset.square().sum(-1) + field.WIDTH**2).sqrt()
    return torch.stack([along, distance, distance.log(), speed.expand_as(along), time.log()], -1)


def surrogates(solves: int = 20_000, steps: int = 10_000) -> tuple[vsoed.Surrogate, vsoed.Surrogate]:
    """Networks for one source's concentration and flux, fitted to a bank of finite-volume solves."""
    if not 10 <= solves <= 1_000_000 or steps > 1_000_000:
        raise vsoed.InputError("solves must be from 10 to 1,000,000, and surrogate_steps 1,000,000 at most.")
    settings = {"cells": field.CELLS, "step": field.STEP, "probes": PROBES}
    bank = vsoed.Bank(solve, solves - solves // 10, solves // 10, settings=settings, name="plume")
    prior = {"x1": Uniform(0.0, 1.0), "y1": Uniform(0.0, 1.0)} | WIND
    fit = partial(vsoed.Surrogate.fit, bank, prior, steps=steps)
    return fit(inputs=["probe"], output="concentration", points=True), fit(inputs=["release"], output="flux")


def plume(
    sources: int | Sequence[int] = (1, 2, 3),
    horizon: int = 10,
    hints: bool = True,
    solver: Literal["quadrature", "surrogate"] = "quadrature",
    solves: int = 20_000,
    surrogate_steps: int = 10_000,
) -> vsoed.Problem:
    """``solver`` is the free-space quadrature, or networks fitted to ``solves`` finite-volume runs.

    ``hints`` is as for :func:`source`.
    """
    if solver not in ("quadrature", "surrogate"):
        raise vsoed.InputError(f'solver is {solver!r}; use "quadrature" or "surrogate".')
    if isinstance(horizon, Integral) and horizon * INTERVAL > field.FLUX_TIME + 1e-9:
        raise vsoed.InputError(f"horizon is {horizon}, but the plume is defined for 20 experiments at most.")
    concentration: Concentration = field.concentration
    flux: Flux = field.flux
    if solver == "surrogate":
        networks = surrogates(solves, surrogate_steps)

        def concentration(source: Tensor, wind: Tensor, point: Tensor, time: float) -> Tensor:
            return networks[0]({"probe": probe(source, wind, point, torch.full_like(point[:, 0], time))})

        def flux(source: Tensor, wind: Tensor) -> Tensor:
            return networks[1]({"release": torch.cat([source, wind], -1)})

    models = [
        source_model(
            count,
            Uniform(0.0, 1.0),
            hints,
            observe=partial(observe, count, concentration),
            predict=partial(predict, count, flux),
            nuisance=WIND,
        )
        for count in source_counts(sources)
    ]
    return vsoed.Problem(models, design={("x", "y"): vsoed.Interval(0, 1)}, horizon=horizon, cost=cost)
