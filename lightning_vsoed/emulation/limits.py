"""The limits of a simulator's censored results. The results are learned without them, and then censored again."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import require
from ..problem.censored import Censored, censored_within
from ..problem.variables import Named

SIDES = ("below", "above")


@dataclass(frozen=True)
class LimitRule:
    """One limit of one observation, for each of its columns: a number plus a linear function of some inputs."""

    name: str
    side: str
    constant: tuple[float | None, ...]  # None is no limit
    slopes: dict[str, tuple[float, ...]]

    def at(self, inputs: Named, like: Distribution) -> Tensor:
        none, shape = math.inf if self.side == "above" else -math.inf, like.batch_shape[1:]
        device = next(iter(inputs.values())).device
        limit = torch.tensor([none if x is None else x for x in self.constant], dtype=torch.float64, device=device)
        for name, slopes in self.slopes.items():
            limit = limit + inputs[name].double()[:, None] * limit.new_tensor(slopes)
        return limit.view((*limit.shape[:-1], *shape))


def uncensored(outcomes: dict[str, Tensor | Distribution]) -> tuple[dict[str, Tensor | Distribution], Named]:
    """The outcomes without their limits, and the limits under names such as ``below.NAME``."""
    plain = dict(outcomes)
    limits: Named = {}
    for name, outcome in outcomes.items():
        if censored := censored_within(outcome):
            plain[name] = censored.base_dist
            given = {side: limit for side in SIDES if (limit := getattr(censored, side)) is not None}
            limits |= {f"{side}.{name}": x.cpu().double().expand(censored.batch_shape) for side, x in given.items()}
    return plain, limits


def censored(
    distributions: dict[str, Distribution], rules: tuple[LimitRule, ...], inputs: Named
) -> dict[str, Distribution]:
    found = dict(distributions)
    for name in dict.fromkeys(rule.name for rule in rules):
        found[name] = Censored(found[name], **{x.side: x.at(inputs, found[name]) for x in rules if x.name == name})
    return found


def as_recorded(name: str, values: Tensor, call_inputs: Named, counts: bool) -> Tensor:
    """Uncensored ``values`` as a history would hold them. A count stands as the next whole number beyond its limit."""
    below, above = (call_inputs.get(f"{side}.{name}") for side in SIDES)
    if below is not None:
        values = values.maximum(below.ceil() - 1 if counts else below)
    return values if above is None else values.minimum(above.floor() + 1 if counts else above)


def limit_rules(call_inputs: Named, inputs: Named) -> tuple[LimitRule, ...]:
    """From the limits that :func:`uncensored` gave for some calls, and those calls' named ``inputs``."""
    known = {k: x.double() for k, x in inputs.items() if k.startswith(("design.", "context.")) and x.dim() == 1}
    known = {name: x for name, x in known.items() if x.min() < x.max()}
    rules = []
    for key, limits in call_inputs.items():
        side, _, name = key.partition(".")
        if side not in SIDES:
            continue
        limits = limits.reshape(len(limits), -1)
        require(not limits.isnan().any(), f'"{name}" is censored in some calls only, or comes partly from a table.')
        if (limits == limits[0]).all():
            rules.append(LimitRule(name, side, tuple(x if math.isfinite(x) else None for x in limits[0].tolist()), {}))
            continue
        message = f'emulate() needs the limit of "{name}" to be a number, or linear in the design and the context.'
        require(known and limits.isfinite().all(), message)
        x = torch.stack([*known.values(), torch.ones(len(limits), dtype=torch.float64)], 1)
        size = x.abs().amax(0)
        fitted = torch.linalg.lstsq(x / size, limits, driver="gelsd").solution
        require(((x / size @ fitted - limits).abs() <= 1e-5 * limits.abs().max()).all(), message)
        # Rounding leaves traces in the inputs that the limit does not follow.
        *slopes, constant = (fitted.where(fitted.abs() > 1e-6 * limits.abs().max(), 0.0) / size[:, None]).tolist()
        tidy = [tuple(float(f"{x:.7g}") for x in row) for row in (*slopes, constant)]
        rules.append(LimitRule(name, side, tidy[-1], {k: row for k, row in zip(known, tidy, strict=False) if any(row)}))
    return tuple(rules)
