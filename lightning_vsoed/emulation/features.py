"""What the network sees of a call: its parameters, design, context and last experiment, as numbers near 0."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..problem.candidates import Candidates
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.spaces import Interval
from ..problem.variables import Named, pack, unpack
from .calls import arguments_of
from .scales import LINEAR, Scale, even_scale

MOST_LEVELS = 32  # of a label that gets an indicator for each value
FEW_LEVELS = 8  # the same for a discrete parameter or context, whose values may have no order
END_ZONE = 0.02  # the share of a design's range near each end that is stretched


@dataclass(frozen=True)
class Feature:
    """One column of a named input. It is held between ``low`` and ``high``, so the network never extrapolates."""

    name: str
    column: int
    kind: Literal["number", "ends", "levels", "angle", "unbounded"]
    low: float
    high: float
    scale: Scale = LINEAR

    @property
    def size(self) -> int:
        return {"levels": int(self.high) - int(self.low) + 1, "angle": 2, "ends": 3}.get(self.kind, 1)

    def __call__(self, inputs: Named) -> list[Tensor]:
        if self.name not in inputs and self.kind == "unbounded":  # there is no last experiment
            return [torch.zeros_like(inputs["stage"])]
        values = inputs[self.name]
        values = values.reshape(len(values), -1)[:, self.column] if values.dim() > 1 else values
        values = values if values.is_floating_point() else values.double()
        if self.kind == "levels":
            return [(values - level).abs() < 0.5 for level in range(int(self.low), int(self.high) + 1)]
        if self.kind == "angle":
            angle = values * (2 * math.pi / (self.high - self.low))
            return [1.4 * angle.cos(), 1.4 * angle.sin()]
        if self.kind == "unbounded":
            return [self.scale.forward(values)]
        scaled = self.scale.forward(values.clamp(self.low, self.high))
        if self.kind == "number":
            return [scaled]
        # Responses often change fastest at the ends of a design's range, where good designs lie too.
        return [3.5 * scaled - 1.75, (scaled + END_ZONE).log() + 1, (1 + END_ZONE - scaled).log() + 1]


def named_inputs(
    model: Model, p: Named, design: Named, context: Named, stage: Tensor | None, last: Mapping[str, Tensor]
) -> Named:
    """All that ``observe`` reads, under names that cannot clash."""
    groups = {"p": _in_order(model, p), "design": design, "context": context, "last": last}
    inputs = {f"{group}.{name}": x for group, values in groups.items() for name, x in values.items()}
    return inputs if stage is None else inputs | {"stage": stage}


def inputs_of(problem: Problem, model: Model, call_inputs: Named) -> Named:
    """The same from the inputs that ``Calls`` holds."""
    p, design, context, last = arguments_of(problem, model, call_inputs)
    stage = call_inputs["stage"] if model.ordered else None
    return named_inputs(model, p, design, context if "context" in model.observe_wants else {}, stage, last)


def feature_matrix(features: tuple[Feature, ...], inputs: Named) -> Tensor:
    """``[features, rows]`` in float32. A gap among candidates, and a last experiment that there is not, are zeros."""
    return torch.stack([row.float() for feature in features for row in feature(inputs)]).nan_to_num(0.0)


def choose_features(problem: Problem, model: Model, inputs: Named) -> tuple[Feature, ...]:
    """The features for ``inputs``, which are those of the calls that gave a result."""
    variables = {f"p.{v.name}": v for v in model.prior.variables + model.nuisance.variables}
    variables |= {f"context.{v.name}": v for v in problem.context.variables}
    designs = {feature.name: feature for feature in _design_features(problem, inputs)}
    features = list(designs.values())
    for name, values in inputs.items():
        for column, own in enumerate(() if name.startswith("design.") else values.reshape(len(values), -1).T):
            own, variable = own[own.isfinite()].double(), variables.get(name)
            low, high = (float(end) for end in own.aminmax()) if len(own) else (0.0, 0.0)
            if variable and variable.period:
                features.append(Feature(name, column, "angle", *variable.period))
            elif low == high:
                continue
            elif variable and variable.discrete and not variable.values and high - low < FEW_LEVELS:
                features.append(Feature(name, column, "levels", low, high))
            elif name.startswith("last."):  # a state may move beyond those simulated, and often acts linearly
                scales = dict.fromkeys([Scale().fitted(own), even_scale(own)])
                features += [Feature(name, column, "unbounded", low, high, scale) for scale in scales]
            else:
                features.append(Feature(name, column, "number", low, high, even_scale(own)))
    if "history" in model.observe_wants:
        features.append(Feature("stage", 0, "levels", 0, 0))
    return tuple(features)


def _design_features(problem: Problem, inputs: Named) -> Iterator[Feature]:
    for part in problem.design.parts:
        space = part.space
        table = space if isinstance(space, Candidates) else None
        for key in (*part.names, *(table.columns if table else ())):
            name = f"design.{key}"
            values = inputs[name].double()[inputs[name].isfinite()]
            low, high = (float(end) for end in values.aminmax()) if len(values) else (0.0, 0.0)
            is_label = getattr(space, "labelled", False) and (key in part.names or key in table.categories)  # type: ignore[union-attr]
            if is_label:
                many_rows = table is not None and key in part.names and len(table.values) > MOST_LEVELS
                if not many_rows:  # a long table is known by its columns
                    yield Feature(name, 0, "levels", low, high)
            elif low < high:
                log = isinstance(space, Interval) and space.log
                scale = Scale("log") if log else even_scale(values) if hasattr(space, "values") else Scale()
                start, end = scale.forward(torch.tensor([low, high], dtype=torch.float64)).tolist()
                # From 0 at the lowest design to 1 at the highest.
                centre, spread = scale.centre + scale.spread * start, scale.spread * (end - start)
                yield Feature(name, 0, "ends", low, high, Scale(scale.kind, scale.origin, scale.unit, centre, spread))


def _in_order(model: Model, p: Named) -> Named:
    """Exchangeable blocks sorted by their first parameter, which makes the emulator exactly symmetric in them."""
    if len(model.exchangeable) < 2:
        return p
    variables = model.prior.variables
    values, blocks = pack(variables, p, p[variables[0].name]), torch.tensor(model.exchangeable)
    order = blocks.to(values.device)[values[:, blocks[:, 0]].argsort(1)]
    values[:, blocks.flatten()] = values.gather(1, order.flatten(1))
    return p | unpack(variables, values)
