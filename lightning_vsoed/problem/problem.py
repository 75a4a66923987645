"""A design problem: models, a design space, a number of experiments and their cost."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .. import limits
from ..errors import require, require_count
from ..tables.cells import tidy
from .design import DesignSpace
from .emulation_note import EmulationNote
from .model import Model, needs, wanted
from .priors import Prior
from .samples import Samples
from .spaces import Space
from .variables import Variable


class Problem:
    """All that a policy is trained for.

    Args:
        models: One model, or several candidates.
        design: Design spaces by name. A space over several numbers has a tuple of names.
        horizon: The number of experiments.
        cost: ``cost(design)`` is the price of one experiment in nats, ``[batch]``. It may also ask
            for ``stage``, ``history`` and ``context``, as ``observe`` may.
        constraints: Linear limits on the intervals, as text, such as ``["a + b + c == 1", "a <= 2*b"]``.
        context: What is known before the first experiment, such as a patient's weight: a distribution
            for each name, or ``Samples``. A function gets it by naming an argument ``context``.
        batch: The experiments in a round, whose designs are all chosen before any of their results.
        labels: Names for the values 0, 1, ... of a discrete observation, parameter or context,
            such as ``{"answer": ["left", "right", "unsure"]}``.
        units: Of designs, observations and the context, such as ``{"weight": "kg"}``. They are shown, not converted.
    """

    #: Set on a problem from ``emulate``, whose likelihood was learned.
    emulation: EmulationNote | None = None

    def __init__(
        self,
        models: Model | Sequence[Model],
        design: Mapping[Any, Space],
        horizon: int,
        cost: Callable[..., Tensor | float] | None = None,
        *,
        constraints: Sequence[str] = (),
        context: Mapping[Any, Any] | Samples | None = None,
        batch: int = 1,
        labels: Mapping[str, Sequence[str]] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.models: list[Model] = list(models) if isinstance(models, list | tuple) else [models]  # type: ignore[list-item]
        require(
            self.models and all(isinstance(model, Model) for model in self.models),
            "A Problem's first argument must be a Model or a list of them.",
        )
        require_count(horizon, "horizon", 1, limits.HORIZON)
        require_count(batch, "batch, which the horizon's experiments are split into rounds of,", 1, horizon)
        self.horizon, self.batch = int(horizon), int(batch)
        self.design = DesignSpace(design, self.horizon, () if constraints is None else constraints)
        self.context, self.labels = Prior(context, "context"), _labels({} if labels is None else labels)
        self.cost, self.units = cost, {} if units is None else units
        require(
            isinstance(self.units, Mapping) and all(isinstance(unit, str) for unit in self.units.values()),
            f'units is {repr(units)[:200]}. Give a dict of texts, such as {{"time": "h"}}.',
        )
        self.cost_wants = wanted(cost, ("stage", "history", "context"), 1, "cost") if cost is not None else []

        self.model_names = [str(m.name or f"model {i + 1}") for i, m in enumerate(self.models)]
        require(len(set(self.model_names)) == len(self.models), f"Model names repeat: {self.model_names}.")
        self.probabilities = _probabilities(self.models)
        for model in self.models:
            require(
                all(len(block) == self.design.size for block in model.places),
                f"Each block of places needs one parameter for each of {', '.join(self.design.names)}.",
            )
        functions = [cost, *(function for model in self.models for function in (model.observe, model.predict))]
        require(
            self.context.names or not any(needs(function, "context") for function in functions if function is not None),
            'A function asks for context, but there is none. Give Problem one: context={"weight": Normal(70.0, 9.0)}.',
        )

    @property
    def coarse(self) -> bool:
        """Whether float32 would lose the digits or the range of a parameter, a design or the context."""
        return self.design.coarse or self.context.coarse or any(model.coarse for model in self.models)

    def labelled(self, variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
        """``variables``, with their labels on those that have some."""
        return tuple(v.labelled(self.labels[v.name]) if v.name in self.labels else v for v in variables)

    def with_horizon(self, horizon: int) -> "Problem":
        """The same problem for another number of experiments."""
        other = copy.copy(self)
        other.horizon, other.batch, other.design = horizon, min(self.batch, horizon), self.design.until(horizon)
        return other

    def widened(self) -> "Problem":
        """The same problem, with all that its functions are given in float64."""
        wide = copy.copy(self)
        wide.models, wide.context = [model.widened() for model in self.models], self.context.widened()
        return wide


def _probabilities(models: list[Model]) -> list[float]:
    given = [model.probability for model in models if model.probability is not None]
    require(
        not given or (len(given) == len(models) and min(given) > 0 and math.isclose(sum(given), 1, abs_tol=1e-3)),
        f"The models' probabilities are {given}. Give each one above 0, summing to 1, or give none.",
    )
    given = given or [1.0] * len(models)
    return [float(probability / sum(given)) for probability in given]


def _labels(given: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    require(isinstance(given, Mapping), f'labels is {given!r}. Give a dict, such as {{"answer": ["left", "right"]}}.')
    for name, labels in given.items():
        texts = isinstance(labels, list | tuple) and all(isinstance(x, str) and tidy(x) for x in labels)
        require(
            texts and 2 <= len(set(map(tidy, labels))) == len(labels) <= limits.VALUES,
            f'labels["{name}"] is {repr(labels)[:200]}. Give a list of texts that differ in more than case.',
        )
    return {name: tuple(labels) for name, labels in given.items()}
