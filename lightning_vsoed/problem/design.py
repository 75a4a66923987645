"""A problem's whole design space: its named spaces side by side."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..errors import require
from .candidates import Candidates
from .choice import Choice
from .constraints import parse
from .region import Region
from .spaces import Interval, Moves, Pair, Space
from .times import Times
from .variables import Named

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Interval, Times, Moves, Pair, Choice, Candidates)}


@dataclass(frozen=True)
class SpaceSpec:
    """A named space as a file holds it."""

    names: tuple[str, ...]
    kind: str
    settings: dict[str, Any]

    def build(self) -> Space:
        require(self.kind in _KINDS, f'Unknown design space "{self.kind}".')
        return msgspec.convert(self.settings, _KINDS[self.kind]).checked()


@dataclass(frozen=True)
class Part:
    """One space, with its place in a design and in an action."""

    names: tuple[str, ...]
    space: Space
    columns: slice
    actions: slice


class DesignSpace:
    """Designs are ``[batch, size]`` in float64, and ``past`` is ``[batch, k, size]``.

    The constraints hold in all that it gives, but not in what a part's own space does.
    """

    def __init__(self, spaces: Mapping[Any, Space], horizon: int, constraints: Sequence[str] = ()) -> None:
        require(
            isinstance(spaces, Mapping) and spaces,
            'design must be a dict of design spaces, such as {"time": Interval(0, 10)}.',
        )
        self.horizon = horizon
        self.parts: list[Part] = []
        self.names: list[str] = []
        self.action_size = 0
        for key, space in spaces.items():
            names = key if isinstance(key, tuple) else (key,)
            require(
                names and all(isinstance(name, str) and name.strip() for name in names),
                f"A design's name must be text or a tuple of texts, not {key!r}.",
            )
            require(
                type(space) in _KINDS.values(),
                f"design[{key!r}] is {repr(space)[:80]}. Use one of: {', '.join(_KINDS)}.",
            )
            space = space.under(names, horizon)
            size, actions = len(self.names), self.action_size + space.action_size(len(names))
            self.parts.append(Part(names, space, slice(size, size + len(names)), slice(self.action_size, actions)))
            self.names += names
            self.action_size = actions
        self.size = len(self.names)
        require(self.size <= limits.COLUMNS, f"A design may have {limits.COLUMNS:,} numbers at most.")
        self.choices = [(part, part.space) for part in self.parts if isinstance(part.space, Choice)]
        self.tables = [(part, part.space) for part in self.parts if isinstance(part.space, Candidates)]
        #: All that a simulator finds in ``design``.
        self.keys = self.names + [name for _, table in self.tables for name in table.columns]
        require(
            len(set(self.keys)) == len(self.keys), f"Designs need names of their own, unlike {', '.join(self.keys)}."
        )

        constraints = [constraints] if isinstance(constraints, str) else constraints
        require(
            isinstance(constraints, list | tuple) and all(isinstance(text, str) for text in constraints),
            f'constraints is {constraints!r}. Give a list of texts, such as ["a + b <= 1"].',
        )
        self.constraints, self.region = tuple(constraints), None
        if constraints:
            kinds = tuple(
                (name, p.space if isinstance(p.space, Interval) else None) for p in self.parts for name in p.names
            )
            self.region = _region(self.constraints, kinds + tuple((name, None) for name in self.keys[self.size :]))
            slots = {name: part.actions.start + i for part in self.parts for i, name in enumerate(part.names)}
            self._columns = [self.names.index(name) for name in self.region.names]
            self._slots = [slots[name] for name in self.region.names]

    def specs(self) -> tuple[SpaceSpec, ...]:
        return tuple(SpaceSpec(p.names, type(p.space).__name__, p.space.settings()) for p in self.parts)

    def until(self, horizon: int) -> "DesignSpace":
        """The same space for another number of experiments."""
        return DesignSpace({part.names: part.space for part in self.parts}, horizon, self.constraints)

    @property
    def longest(self) -> int:
        """The most experiments that there is room for."""
        spaces = [part.space for part in self.parts]
        times = [int(x.span / x.min_gap * (1 + 1e-9)) + 1 for x in spaces if isinstance(x, Times) and x.min_gap]
        return min([limits.HORIZON, *times, *(len(x.values) for _, x in self.choices if not x.repeats)])

    @property
    def coarse(self) -> bool:
        """Whether float32 is too coarse for some design."""
        return any(part.space.coarse for part in self.parts)

    @property
    def ordered(self) -> bool:
        """Whether what is allowed depends on the order of the earlier designs."""
        return any(isinstance(part.space, Times | Moves) for part in self.parts)

    @property
    def rising(self) -> bool:
        """Whether some design is a time that never decreases."""
        return any(isinstance(part.space, Times) for part in self.parts)

    def decode(self, action: Tensor, past: Tensor) -> Tensor:
        """The design for an action: an index for each choice, the rest clipped to [-1, 1]."""
        designs = []
        for part in self.parts:
            own = action[:, part.actions].double()
            own = own if isinstance(part.space, Choice) else own.clamp(-1, 1)
            designs.append(part.space.decode(own, past[..., part.columns], self.horizon))
        design = torch.cat(designs, -1)
        if self.region:
            design[:, self._columns] = self.region.decode(action[:, self._slots].double().clamp(-1, 1), past)
        return design

    def encode(self, design: Tensor, past: Tensor) -> Tensor:
        actions = [p.space.encode(design[:, p.columns], past[..., p.columns], self.horizon) for p in self.parts]
        action = torch.cat(actions, -1)
        if self.region:
            action[:, self._slots] = self.region.position(design[:, self._columns]).clamp(-1, 1)
        return action

    def position(self, design: Tensor) -> Tensor:
        position = torch.cat([p.space.position(design[..., p.columns]) for p in self.parts], -1)
        if self.region:
            position[..., self._slots] = self.region.position(design[..., self._columns])
        return position

    def random(self, past: Tensor) -> Tensor:
        design = torch.cat([p.space.random(past[..., p.columns], self.horizon) for p in self.parts], -1)
        if self.region:
            design[:, self._columns] = self.region.random(past)
        return design

    def corner(self, upper: Tensor, past: Tensor) -> Tensor:
        """The allowed design nearest to a corner; ``upper [batch, size]`` says which end of each range."""
        corners = [p.space.corner(upper[:, p.columns], past[..., p.columns], self.horizon) for p in self.parts]
        design = torch.cat(corners, -1)
        if self.region:
            design[:, self._columns] = self.region.decode(2 * upper[:, self._columns].double() - 1, past)
        return design

    def apart(self, first: Tensor, second: Tensor) -> Tensor:
        """How far two designs differ in each column, as a share of its range. Two choices differ by 0 or by 1."""
        gaps = []
        for part in self.parts:
            space, a, b = part.space, first[..., part.columns], second[..., part.columns]
            if isinstance(space, Interval):
                gaps.append((space.position(a) - space.position(b)).abs() / 2)
            else:
                gaps.append((a - b).abs() / space.span if isinstance(space, Times | Moves | Pair) else (a != b).to(a))
        return torch.cat(gaps, -1)

    def exhausted(self, past: Tensor) -> bool:
        """Whether designs that were made later than asked have left no room for another."""
        return any(part.space.exhausted(past[..., part.columns]) for part in self.parts)

    def allowed(self, past: Tensor) -> Tensor:
        """Which values of all the choices may come next: ``[batch, values]``."""
        masks = [choice.allowed(past[..., part.columns]) for part, choice in self.choices]
        return torch.cat(masks, -1) if masks else past.new_ones(len(past), 0, dtype=torch.bool)

    def allowed_by_stage(self, designs: Tensor) -> Tensor:
        """What was allowed before each of ``designs``: ``[batch, k or 1, values]``."""
        stages = 1 if all(choice.repeats for _, choice in self.choices) else designs.shape[1]
        return torch.stack([self.allowed(designs[:, :k]) for k in range(stages)], 1)

    def fault(self, design: list[float], past: list[list[float]]) -> str | None:
        """Why one recorded design is not allowed, if it is not."""
        for part in self.parts:
            own, before = design[part.columns], [row[part.columns] for row in past]
            if fault := part.space.range_fault(part.names, own) or part.space.order_fault(part.names, own, before):
                return fault
        return self.region.fault(torch.tensor([design], dtype=torch.float64)[:, self._columns]) if self.region else None

    def first_fault(self, designs: Tensor) -> str | None:
        """For ``[batch, k, size]``, a design outside its range, its choices or the constraints, if any."""
        if not designs.shape[1]:
            return None
        flat = designs.numpy(force=True).reshape(-1, self.size)
        # Ranges hold everywhere if they hold at the extremes; only choices need each value looked at.
        for part in self.parts:
            own = flat[:, part.columns]
            if len(own) > 1:
                own = np.unique(own)[:, None] if isinstance(part.space, Choice) else np.array([own.min(0), own.max(0)])
            for row in own.tolist():
                if fault := part.space.range_fault(part.names, row):
                    return fault
        return self.region.fault(designs.flatten(0, 1)[:, self._columns]) if self.region else None

    def named(self, design: Tensor, dtype: torch.dtype) -> Named:
        """``[..., size] -> {name: [...]}`` as a simulator sees it: labels are indices, candidates add columns."""
        design = design.to(dtype)
        values = {name: design[..., i] for i, name in enumerate(self.names)}
        for part, choice in self.choices:
            if choice.labelled:
                values[part.names[0]] = values[part.names[0]].long()
        for part, table in self.tables:
            values |= table.named(design[..., part.columns.start], dtype)
        return values

    def readable(self, design: list[float]) -> dict[str, Any]:
        """One design as a person sees it: choices by their values."""
        values: dict[str, Any] = dict(zip(self.names, design, strict=True))
        for part, choice in self.choices:
            values[part.names[0]] = choice.values[choice.nearest(design[part.columns.start])]
        return values


@functools.lru_cache(maxsize=32)
def _region(texts: tuple[str, ...], spaces: tuple[tuple[str, Interval | None], ...]) -> Region:
    """Kept, as it takes some linear programs to make."""
    require(len(texts) <= limits.CONSTRAINTS, f"A problem may have {limits.CONSTRAINTS} constraints at most.")
    constraints = [constraint for text in texts for constraint in parse(text, [name for name, _ in spaces])]
    intervals = {name: space for name, space in spaces if space and any(name in c.weights for c in constraints)}
    for constraint in constraints:
        for name in constraint.weights:
            require(
                name in intervals,
                f'The constraint "{constraint.text}" names "{name}", which is not an Interval. Only those can be '
                "constrained; list the allowed combinations of choices as Candidates.",
            )
    require(len(intervals) <= limits.CONSTRAINED, f"Constraints may name {limits.CONSTRAINED} designs at most.")
    with torch.inference_mode(False):
        return Region(constraints, intervals)
