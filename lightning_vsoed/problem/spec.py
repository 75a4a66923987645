"""A problem's description without its code: all that a policy needs to know of it."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import msgspec
import torch
from torch import Tensor

from .. import limits
from ..errors import require, require_count, suggest
from .design import DesignSpace, SpaceSpec
from .emulation_note import EmulationNote
from .goal import Goal
from .possible import Censoring, Possible
from .variables import Variable, columns, fill_defaults, width

Blocks = tuple[tuple[int, ...], ...]  # columns of the parameters, a tuple a block


@dataclass(frozen=True)
class ModelSpec:
    name: str
    probability: float
    parameters: tuple[Variable, ...]
    predictions: tuple[Variable, ...]
    exchangeable: Blocks
    places: Blocks

    def __post_init__(self) -> None:
        size = width(self.parameters)
        require(
            max(size, width(self.predictions)) <= limits.COLUMNS,
            f"A model may have {limits.COLUMNS:,} parameters or predictions at most.",
        )
        for variable in (variable for variable in self.parameters if variable.discrete):
            low, high = variable.indexed().bounds()
            require(((low <= high) & (high - low < limits.VALUES)).all(), f'"{variable.name}" has too many values.')
        require(0 < self.probability <= 1, f'The probability of "{self.name}" must lie between 0 and 1.')
        require(
            len(self.exchangeable) <= limits.EXCHANGEABLE_BLOCKS,
            f"A model may have {limits.EXCHANGEABLE_BLOCKS} exchangeable blocks at most.",
        )
        for role, blocks in (("exchangeable", self.exchangeable), ("places", self.places)):
            flat = [column for block in blocks for column in block]
            require(
                len(set(flat)) == len(flat)
                and all(0 <= column < size for column in flat)
                and len({len(block) for block in blocks}) <= 1,
                f"The blocks of {role} must be of one size and share no parameter.",
            )

    def variables(self, target: str) -> tuple[Variable, ...]:
        return self.parameters if target == "parameters" else self.predictions

    def labellings(self, target: str) -> Tensor:
        """Each order of the columns that swaps exchangeable blocks, the plain one first: ``[orders, columns]``."""
        blocks = self.exchangeable if target == "parameters" else ()
        orders = torch.arange(width(self.variables(target))).repeat(math.factorial(len(blocks)), 1)
        for order, swapped in zip(orders, itertools.permutations(blocks), strict=True):
            order[list(itertools.chain(*blocks))] = torch.tensor(list(itertools.chain(*swapped)), dtype=torch.long)
        return orders


@dataclass(frozen=True)
class ProblemSpec:
    horizon: int
    design: tuple[SpaceSpec, ...]
    observations: tuple[Variable, ...]
    models: tuple[ModelSpec, ...]
    ordered: bool  # whether the order of the experiments matters
    constraints: tuple[str, ...] = ()
    batch: int = 1  # experiments in a round
    context: tuple[Variable, ...] = ()
    context_range: tuple[tuple[float, float], ...] = ()  # by column, of the draws that training meets
    possible: tuple[Possible, ...] = ()  # nothing is known of a column that has no entry
    censoring: tuple[Censoring, ...] = ()
    units: tuple[tuple[str, str], ...] = ()  # pairs of a name and its unit
    emulation: EmulationNote | None = None  # if the likelihood was learned from calls of the simulator

    def __post_init__(self) -> None:
        fill_defaults(self)
        require_count(self.horizon, "horizon", 1, limits.HORIZON)
        require_count(self.batch, "batch", 1, limits.HORIZON)
        require_count(width(self.context), "The size of the context", 0, limits.COLUMNS)
        require(len(self.context_range) == width(self.context), "The context's range does not fit its columns.")
        require_count(len(self.models), "The number of models", 1, limits.MODELS)
        require_count(width(self.observations), "The size of an observation", 1, limits.COLUMNS)
        labelled = sum(math.factorial(len(m.exchangeable)) * width(m.parameters) for m in self.models)
        require(
            labelled <= limits.FLAT, f"The parameters under all their labellings are more than {limits.FLAT:,} numbers."
        )
        names = [name for space in self.design for name in space.names] + columns(self.context + self.observations)
        names += [name for space in self.design for name in space.settings.get("columns", ())]
        require(
            len(set(names)) == len(names),
            f"Designs, context and observations need names of their own, but they are: {', '.join(names)}.",
        )
        named = [*names, *(variable.name for variable in self.context + self.observations)]
        for name, _ in self.units:
            require(
                name in named,
                f'units names "{name}", which is no design, observation or context.{suggest(str(name), named)}',
            )
        observed = {*columns(self.observations), *(variable.name for variable in self.observations)}
        for own in self.possible:
            inputs = {name for limit in (own.low, own.high) if limit for name in limit.slopes}
            require(
                own.name in observed and inputs <= set(names) - observed, f'The range of "{own.name}" is not valid.'
            )

    def unit(self, column: str) -> str:
        """That of a column or of its array, or nothing."""
        units = dict(self.units)
        return units.get(column, units.get(column.partition("[")[0], ""))

    def design_space(self) -> DesignSpace:
        return DesignSpace({space.names: space.build() for space in self.design}, self.horizon, self.constraints)

    def like(self, stored: "ProblemSpec") -> "ProblemSpec":
        """This spec, to compare with a stored one: what is measured and not declared is taken from that."""

        def plain(own: tuple[Variable, ...], theirs: tuple[Variable, ...]) -> tuple[Variable, ...]:
            periods = {variable.name: variable.period for variable in theirs}
            return tuple(dataclasses.replace(variable, period=periods.get(variable.name)) for variable in own)

        models = [
            dataclasses.replace(
                own,
                parameters=plain(own.parameters, theirs.parameters),
                predictions=plain(own.predictions, theirs.predictions),
            )
            for own, theirs in zip(self.models, stored.models, strict=False)
        ]
        same = dataclasses.replace(self, models=(*models, *self.models[len(models) :]))
        same = same if stored.units else dataclasses.replace(same, units=())  # they may be declared later
        if self.emulation or stored.emulation:
            # An emulator stands for its simulator, though it may find that a simulator's plain values are counts.
            alike = columns(self.observations) == columns(stored.observations)
            same = dataclasses.replace(same, observations=stored.observations) if alike else same
            same = dataclasses.replace(same, emulation=stored.emulation)
        # As JSON, since a file gives a design's settings back as lists.
        if len({msgspec.json.encode([x.context, x.observations, x.design]) for x in (same, stored)}) > 1:
            return dataclasses.replace(same, possible=())
        return dataclasses.replace(same, context_range=stored.context_range, possible=stored.possible)

    def targets(self) -> list[str]:
        """What there is to learn about."""
        present = {
            "model": len(self.models) > 1,
            "parameters": any(model.parameters for model in self.models),
            "prediction": any(model.predictions for model in self.models),
        }
        return [target for target, there in present.items() if there]

    def weights(self, goal: Goal) -> dict[str, float]:
        """The goal's weights above 0, checked against the problem."""
        targets = self.targets()
        require(targets, "There is nothing to learn: give the model a prior, or add a second model.")
        default = dict.fromkeys([t for t in targets if t != "prediction"] or targets, 1.0)
        weights = {target: weight for target, weight in (goal.given() or default).items() if weight}
        lacks = {"model": "only one model", "parameters": "no prior", "prediction": "no predict function"}
        for target in weights:
            require(target in targets, f"goal.{target} is above 0, but the problem has {lacks[target]}.")
        return weights
