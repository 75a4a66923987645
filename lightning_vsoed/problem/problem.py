"""A design problem: models, a design space, a number of experiments and their cost."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .. import limits
from ..errors import require, require_count
from .design import DesignSpace
from .model import Model, wanted
from .spaces import Space


class Problem:
    """All that a policy is trained for.

    Args:
        models: One model, or several candidates.
        design: Design spaces by name. A space over several numbers has a tuple of names.
        horizon: The number of experiments.
        cost: ``cost(design)`` is the price of one experiment in nats, ``[batch]``. It may also ask
            for ``stage`` and ``history``, as ``observe`` may.
    """

    def __init__(
        self,
        models: Model | Sequence[Model],
        design: Mapping[Any, Space],
        horizon: int,
        cost: Callable[..., Tensor | float] | None = None,
    ) -> None:
        self.models: list[Model] = list(models) if isinstance(models, list | tuple) else [models]  # type: ignore[list-item]
        require(
            self.models and all(isinstance(model, Model) for model in self.models),
            "A Problem's first argument must be a Model or a list of them.",
        )
        require_count(horizon, "horizon", 1, limits.HORIZON)
        self.horizon = int(horizon)
        self.design = DesignSpace(design, self.horizon)
        self.cost = cost
        self.cost_wants = wanted(cost, ("stage", "history"), 1, "cost") if cost is not None else []

        self.model_names = [str(m.name or f"model {i + 1}") for i, m in enumerate(self.models)]
        require(len(set(self.model_names)) == len(self.models), f"Model names repeat: {self.model_names}.")
        given = [model.probability for model in self.models if model.probability is not None]
        require(
            not given
            or (len(given) == len(self.models) and min(given) > 0 and math.isclose(sum(given), 1, abs_tol=1e-3)),
            f"The models' probabilities are {given}. Give each one above 0, summing to 1, or give none.",
        )
        given = given or [1.0] * len(self.models)
        self.probabilities = [float(probability / sum(given)) for probability in given]
        for model in self.models:
            require(
                all(len(block) == self.design.size for block in model.places),
                f"Each block of places needs one parameter for each of {', '.join(self.design.names)}.",
            )
