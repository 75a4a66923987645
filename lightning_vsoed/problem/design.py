"""A problem's whole design space: its named spaces side by side."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import torch
from torch import Tensor

from .. import limits
from ..errors import require
from .choice import Choice
from .spaces import Interval, Moves, Pair, Space, Times
from .variables import Named

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Interval, Times, Moves, Pair, Choice)}


@dataclass(frozen=True)
class SpaceSpec:
    """A named space as a file holds it."""

    names: tuple[str, ...]
    kind: str
    settings: dict[str, Any]

    def build(self) -> Space:
        require(self.kind in _KINDS, f'Unknown design space "{self.kind}".')
        # msgspec checks the types but goes around __init__, whose own checks replace() then runs.
        return dataclasses.replace(msgspec.convert(self.settings, _KINDS[self.kind]))


@dataclass(frozen=True)
class Part:
    """One space, with its place in a design and in an action."""

    names: tuple[str, ...]
    space: Space
    columns: slice
    actions: slice


class DesignSpace:
    """Designs are ``[batch, size]`` in float64, and ``past`` is ``[batch, k, size]``."""

    def __init__(self, spaces: Mapping[Any, Space], horizon: int) -> None:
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
                f"design[{key!r}] is {space!r}. Use one of: {', '.join(_KINDS)}.",
            )
            space.check_size(names)
            if isinstance(space, Choice):
                require(
                    space.repeats or len(space.values) >= horizon,
                    f'"{key}" has {len(space.values)} values and no repeats: too few for {horizon} experiments.',
                )
            size, actions = len(self.names), self.action_size + space.action_size(len(names))
            self.parts.append(Part(names, space, slice(size, size + len(names)), slice(self.action_size, actions)))
            self.names += names
            self.action_size = actions
        self.size = len(self.names)
        require(self.size <= limits.COLUMNS, f"A design may have {limits.COLUMNS:,} numbers at most.")
        self.choices = [(part, part.space) for part in self.parts if isinstance(part.space, Choice)]

    def specs(self) -> tuple[SpaceSpec, ...]:
        return tuple(
            SpaceSpec(p.names, type(p.space).__name__, msgspec.to_builtins(dataclasses.asdict(p.space)))  # type: ignore[call-overload]
            for p in self.parts
        )

    def decode(self, action: Tensor, past: Tensor) -> Tensor:
        """The design for an action: an index for each choice, the rest clipped to [-1, 1]."""
        designs = []
        for part in self.parts:
            own = action[:, part.actions].double()
            own = own if isinstance(part.space, Choice) else own.clamp(-1, 1)
            designs.append(part.space.decode(own, past[..., part.columns], self.horizon))
        return torch.cat(designs, -1)

    def encode(self, design: Tensor, past: Tensor) -> Tensor:
        actions = [p.space.encode(design[:, p.columns], past[..., p.columns], self.horizon) for p in self.parts]
        return torch.cat(actions, -1)

    def position(self, design: Tensor) -> Tensor:
        return torch.cat([p.space.position(design[..., p.columns]) for p in self.parts], -1)

    def random(self, past: Tensor) -> Tensor:
        return torch.cat([p.space.random(past[..., p.columns], self.horizon) for p in self.parts], -1)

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
        return None

    def first_fault(self, designs: Tensor) -> str | None:
        """For ``[batch, k, size]``, a design that lies outside its range or its choices, if one does."""
        if not designs.shape[1]:
            return None
        flat = designs.flatten(0, 1)
        # Ranges hold everywhere if they hold at the extremes; only choices need each value looked at.
        for part in self.parts:
            own = flat[:, part.columns]
            rows = own.unique()[:, None] if isinstance(part.space, Choice) else torch.stack(own.aminmax(dim=0))
            for row in rows.tolist():
                if fault := part.space.range_fault(part.names, row):
                    return fault
        return None

    def named(self, design: Tensor, dtype: torch.dtype) -> Named:
        """``[..., size] -> {name: [...]}`` as a simulator sees it: labels are integer indices."""
        design = design.to(dtype)
        values = {name: design[..., i] for i, name in enumerate(self.names)}
        for part, choice in self.choices:
            if choice.labelled:
                values[part.names[0]] = values[part.names[0]].long()
        return values

    def readable(self, design: list[float]) -> dict[str, Any]:
        """One design as a person sees it: choices by their values."""
        values: dict[str, Any] = dict(zip(self.names, design, strict=True))
        for part, choice in self.choices:
            values[part.names[0]] = choice.values[choice.nearest(design[part.columns.start])]
        return values
