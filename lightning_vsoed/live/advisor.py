"""What every advisor offers its user, on top of the contract that it meets."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, VsOEDWarning, require
from ..problem.trajectories import History
from .checks import Diagnosis, require_possible
from .contract import AdvisorContract
from .experiment import Experiment
from .posterior import Posterior

MOST_WARNINGS = 5  # for one batch of histories


class Advisor(AdvisorContract):
    """Picks each next design from the results so far. For a rule of your own, subclass it and define ``propose``.

    Args:
        problem: What it advises on.
        posterior_from: The advisor whose posterior it uses, such as ``Planner(problem)``.

    Attributes:
        horizon: The number of experiments.
        design_names: The columns of a design.
        observation_names: The columns of an observation.
        context_names: The columns of the context.
        model_names: The candidate models.
    """

    _warns_in_design = False  # whether ``design`` gives the diagnoses, as it may where they cost nothing more

    def __repr__(self) -> str:
        names = f"designs={self.design_names}, observations={self.observation_names}"
        return f"{type(self).__name__}(horizon={self.horizon}, {names})"

    def warn(self, history: History) -> None:
        """Give the first few diagnoses as warnings, and those that many histories share only once."""
        alike: dict[str, list[Diagnosis]] = {}
        for diagnosis in self.all_diagnoses(history):
            alike.setdefault(diagnosis.text, []).append(diagnosis)
        for (row, stage, text), *others in list(alike.values())[:MOST_WARNINGS]:
            place = f"History {row}" + ("" if stage is None else f", row {stage + 1}") + " (and others)" * bool(others)
            warnings.warn(f"{place}: {text}", VsOEDWarning, stacklevel=3)

    def design(self, designs: Any, observations: Any, context: Any = None) -> Any:
        """The next design: ``[B, k, n_design], [B, k, n_obs] -> [B, n_design]``, for k from 0.

        ``context`` is ``[B, n_context]``, or a dict for all the batch. In rounds, the observations of the
        round under way are not read. Tensors give a tensor and arrays an array, in float64 unless ``designs``
        was float32 and that is fine enough for the ranges.
        """
        history = self._history(designs, observations, context, self.spec.batch)
        require(history.stage < self.horizon, f"All {self.horizon} experiments are done: there is no next design.")
        require(not self.space.exhausted(history.designs), "The last time leaves no room for another, by min_gap.")
        single = str(getattr(designs, "dtype", "")).endswith("float32") and not self.space.coarse
        design = self.checked_design(history).to(torch.float32 if single else torch.float64, copy=True)
        if self._warns_in_design:
            self.warn(history.before(history.stage - history.pending))
        return design.to(designs.device) if isinstance(designs, Tensor) else design.numpy()

    def posterior(self, designs: Any, observations: Any, context: Any = None) -> Posterior:
        """The posteriors after ``[B, k, n_design], [B, k, n_obs]``, with ``context`` as for ``design``."""
        history = self._history(designs, observations, context, 1)
        beliefs = self.believe(history)
        self.warn(history)
        return Posterior(self.spec, beliefs)

    def start(
        self,
        history: Any = None,
        *,
        context: Mapping[str, Any] | None = None,
        until: Mapping[str, float | str] | None = None,
    ) -> Experiment:
        """Begin a live experiment, or resume one.

        Args:
            history: The experiments so far: a file, a DataFrame, or rows as ``experiment.history`` gives them.
            context: Its values by name, if the problem has one and the history does not hold it.
            until: When to stop: ``{"rate": 0.05}`` at that posterior standard deviation, ``{"rate": "20%"}``
                when that is a fifth of the posterior mean's size, or ``{"model": 0.99}`` at that probability
                of one model.
        """
        return Experiment(self, history, context, until)

    def _history(self, designs: Any, observations: Any, context: Any, batch: int) -> History:
        past = _numbers(designs, "designs", self.design_names, 3)
        seen = _numbers(observations, "observations", self.observation_names, 3, batch)
        require(
            past.shape[:2] == seen.shape[:2],
            f"designs has the batch and k {tuple(past.shape[:2])}, but observations {tuple(seen.shape[:2])}.",
        )
        require(
            past.shape[1] <= self.horizon, f"{past.shape[1]} experiments are more than the horizon of {self.horizon}."
        )
        if context is None or isinstance(context, Mapping):
            context = [self.read_context(context, {})] * len(past)
        known = _numbers(context, "context", self.context_names, 2)
        require(len(known) == len(past), f"designs has a batch of {len(past)}, but context of {len(known)}.")
        if fault := self.space.first_fault(past):
            raise InputError(fault)
        history = History(past, seen, known).before(past.shape[1], batch)
        require_possible(self.spec, self.space, history)
        return history


def _numbers(given: Any, role: str, names: list[str], axes: int, batch: int = 1) -> Tensor:
    """In float64 on the CPU, and finite but in a round of ``batch`` that is under way."""
    try:
        tensor = given.detach() if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{role} must be a tensor or an array of numbers.") from None
    if tensor.dim() != axes or tensor.shape[-1] != len(names) or not len(tensor):
        raise InputError(
            f"{role} has shape {tuple(tensor.shape)}; expected [batch, {'k, ' * (axes - 2)}{len(names)}], "
            f"with a batch of one or more and the columns {', '.join(names)}."
        )
    for *place, column in (~tensor[:, : tensor.shape[1] // batch * batch].isfinite()).nonzero()[:1].tolist():
        raise InputError(f"{role}{place} has {tensor[*place, column]} for {names[column]}.")
    return tensor.to("cpu", torch.float64)
