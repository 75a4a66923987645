"""The part of a box of intervals that linear constraints leave: a polytope."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require
from ..seeding import seeded
from .constraints import Constraint
from .precision import shown
from .spaces import Interval

ROUNDING = 5e-4  # of each range: a recorded design may have been written with three digits
POOL = 2048  # uniform points that are made once; a random design is a few hit-and-run steps from one
TIGHT = 1e-9  # in the unit box, a slack or a singular value below this counts as zero


class Region:
    """An action stands for a point in the smallest box around the polytope, and is itself if that is allowed.

    Otherwise the design is found by gradient projection: a path from the centre toward the point, which follows
    each facet that it meets. It takes a fixed number of steps, stays in the polytope, and ends in a vertex for a
    whole cone of actions. The polytope is all ``centre + steps @ basis`` with ``steps @ normals.T <= offsets``.
    """

    def __init__(self, constraints: Sequence[Constraint], intervals: dict[str, Interval]) -> None:
        self.constraints, self.names = list(constraints), list(intervals)
        weights = np.array([[c.weights.get(name, 0.0) for name in intervals] for c in constraints])
        bounds, equal = np.array([c.bound for c in constraints]), np.array([c.equal for c in constraints])
        low, span = np.array([[x.low, x.span] for x in intervals.values()]).T
        rows, ends, flat, start, slack = self._solve(weights * span, bounds - weights @ low, equal)

        size = len(intervals)
        least, most = (1 - slack[-size:]).round(12).clip(0, 1), slack[-2 * size : -size].round(12).clip(0, 1)
        least, most = (np.where(most - least > TIGHT, own, whole) for own, whole in ((least, 0), (most, 1)))
        self.intervals = [
            Interval(x.low + x.span * a, x.high if b == 1 else x.low + x.span * b, x.log)
            for x, a, b in zip(intervals.values(), least.tolist(), most.tolist(), strict=True)
        ]
        rows, ends, start = rows * (most - least), ends - rows @ least, (start - least) / (most - least)
        _, singular, directions = np.linalg.svd(np.vstack([_unit(rows[flat]), np.zeros(size)]))
        basis = directions[(singular > TIGHT).sum() :]
        require(
            len(basis), f"The constraints leave {', '.join(intervals)} one value only, so there is nothing to design."
        )
        start = start + np.linalg.lstsq(rows[flat], ends[flat] - rows[flat] @ start, rcond=None)[0]
        normals, offsets = rows[~flat] @ basis.T, ends[~flat] - rows[~flat] @ start
        lengths = np.linalg.norm(normals, axis=1)
        normals, offsets = _unit(normals[lengths > 1e-12]), offsets[lengths > 1e-12] / lengths[lengths > 1e-12]
        middle = _analytic_centre(normals, offsets)
        self.centre, self.basis = torch.tensor(start + middle @ basis), torch.tensor(basis)
        self.normals, self.offsets = torch.tensor(normals), torch.tensor(offsets - normals @ middle)
        self.low, self.high = torch.tensor([[x.low, x.high] for x in self.intervals], dtype=torch.float64).T
        self.weights, self.bounds, self.equal = torch.tensor(weights), torch.tensor(bounds), torch.tensor(equal)

    def _solve(self, rows: Any, ends: Any, equal: Any) -> tuple[Any, Any, Any, Any, Any]:
        """In the unit box: all rows and ends (the box's last), which are always tight, an inner point, each slack."""
        from scipy.optimize import linprog  # slow to import, and most problems have no constraint

        size, lengths = rows.shape[1], np.linalg.norm(rows, axis=1)
        rows, ends = rows / lengths[:, None], ends / lengths

        def solve(costs: Any, kept: Any) -> Any:
            below, on = kept & ~equal, kept & equal
            options = {"primal_feasibility_tolerance": 1e-10}
            return linprog(costs, rows[below], ends[below], rows[on], ends[on], bounds=(0, 1), options=options).x

        texts = np.array([c.text for c in self.constraints], dtype=object)
        kept = np.ones(len(rows), dtype=bool)
        if solve(np.zeros(size), kept) is None:
            for text in texts:  # drop each one that the clash does not need
                if solve(np.zeros(size), kept & (texts != text)) is None:
                    kept &= texts != text
            clash = " and ".join(f'"{text}"' for text in dict.fromkeys(texts[kept]))
            involved = [name for name, column in zip(self.names, rows[kept].T, strict=True) if column.any()]
            raise InputError(
                f"No design meets {clash} within the ranges of {', '.join(involved)}. Loosen one of these."
            )
        every = np.vstack([rows, -np.eye(size), np.eye(size)])
        limits = np.concatenate([ends, np.zeros(size), np.ones(size)])
        points = np.array([solve(row, kept) for row in every])
        slack = limits - (every * points).sum(1)
        return every, limits, slack < TIGHT, points.mean(0), slack

    def decode(self, action: Tensor, past: Tensor) -> Tensor:
        """``[batch, size] -> [batch, size]``."""
        target = torch.stack([x.decode(action[:, i], past, 1) for i, x in enumerate(self.intervals)], -1)
        low, high, centre, basis, normals, offsets = (
            x.to(target.device) for x in (self.low, self.high, self.centre, self.basis, self.normals, self.offsets)
        )
        step = ((target - low) / (high - low) - centre) @ basis.T
        at, met = torch.zeros_like(step), step.new_zeros(len(step), 0, len(basis))
        for _ in range(len(basis)):
            rate = step @ normals.T
            share, facet = ((offsets - at @ normals.T).clamp(min=0) / rate).masked_fill(rate < 1e-14, math.inf).min(-1)
            share = share.clamp(max=1)[:, None]
            at, step = at + share * step, (1 - share) * step
            if step.is_cpu and not step.any():
                break
            normal = normals[facet]
            normal = normal - ((met * normal[:, None]).sum(-1, keepdim=True) * met).sum(1)
            normal = normal / normal.norm(dim=-1, keepdim=True).clamp(min=1e-9)
            step, met = step - (step * normal).sum(-1, keepdim=True) * normal, torch.cat([met, normal[:, None]], 1)
        return self._design(at)

    def _design(self, steps: Tensor) -> Tensor:
        low, high, centre, basis = (x.to(steps.device) for x in (self.low, self.high, self.centre, self.basis))
        shares = centre + steps @ basis
        return torch.where(shares < 1e-14, low, torch.where(shares > 1 - 1e-14, high, low + (high - low) * shares))

    def position(self, design: Tensor) -> Tensor:
        return torch.stack([x.position(design[..., i]) for i, x in enumerate(self.intervals)], -1)

    def random(self, past: Tensor) -> Tensor:
        """Uniform over the polytope; with a log interval, the design of a uniform action."""
        if any(x.log for x in self.intervals):
            action = 2 * torch.rand(len(past), len(self.names), dtype=past.dtype, device=past.device) - 1
            return self.decode(action, past)
        return self._design(self._hit_and_run(self._pool[torch.randint(POOL, (len(past),))], 3)).to(past.device)

    @functools.cached_property
    def _pool(self) -> Tensor:
        size = len(self.basis)
        with seeded("region"), torch.inference_mode(False):
            return self._hit_and_run(self.offsets.new_zeros(POOL, size), 20 + 10 * size + size**2 // 2)

    def _hit_and_run(self, at: Tensor, steps: int) -> Tensor:
        """Hit-and-run steps, which leave the uniform law invariant. Directions come from the Dikin ellipsoid."""
        stretch = torch.linalg.qr(self.normals / self.offsets[:, None], mode="r").R.inverse().T
        for _ in range(steps):
            direction = torch.randn_like(at) @ stretch
            pace = (direction @ self.normals.T) / (self.offsets - at @ self.normals.T).clamp(min=1e-300)
            back, ahead = (1 / x for x in pace.aminmax(dim=-1, keepdim=True))
            at = at + direction * back.lerp(ahead, torch.rand_like(back))
        return at

    def fault(self, designs: Tensor) -> str | None:
        """For ``[rows, size]``, a constraint that some row breaks by more than its rounding."""
        excess = designs @ self.weights.T - self.bounds
        broken = excess.where(~self.equal, excess.abs()) > ROUNDING * (self.weights.abs() @ (self.high - self.low))
        for row, index in broken.nonzero()[:1].tolist():
            constraint, values = self.constraints[index], designs[row].tolist()
            own = [
                (n, x, i) for n, x, i in zip(self.names, values, self.intervals, strict=True) if n in constraint.weights
            ]
            given = ", ".join(f"{name} = {shown(value, interval.span)}" for name, value, interval in own)
            return f'{given} breaks the constraint "{constraint.text}" by {abs(float(excess[row, index])):.3g}.'
        return None


def _unit(rows: Any) -> Any:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _analytic_centre(normals: Any, offsets: Any) -> Any:
    """The point with the largest product of distances to the facets, by damped Newton steps. It is unique."""
    at = np.zeros(normals.shape[1])
    for _ in range(200):
        scaled = normals / (offsets - normals @ at)[:, None]
        step = -np.linalg.lstsq(scaled, np.ones(len(offsets)), rcond=None)[0]
        decrement = np.linalg.norm(scaled @ step)
        at = at + step / (1 + decrement)
        if decrement < 1e-13:
            break
    return at
