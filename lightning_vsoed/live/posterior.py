"""Posteriors in the problem's own names and units."""

import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from .. import limits
from ..errors import InputError, VsOEDWarning, require, require_count, suggest
from ..problem.spec import ModelSpec, ProblemSpec
from ..problem.variables import Variable, by_column, columns
from ..seeding import seeded
from .accuracy import IMPROBABLE, Accuracy, heavy_tails
from .marginals import describe, in_words, standard_errors, wrapped
from .relabel import relabel

SUMMARY_SAMPLES = 20_000


class Beliefs(Protocol):
    """The posteriors after ``rows`` histories. A target is "parameters" or "prediction", given a model."""

    rows: int
    log_models: Tensor | None  # [rows, models], if known

    def has(self, target: str, model: int) -> bool: ...

    def sample(self, target: str, model: int, count: int) -> Tensor:
        """``[rows, count, columns]`` in float64, from torch's global stream."""

    def log_prob(self, model: int, values: Tensor) -> Tensor:
        """Of parameters, ``[rows, points, columns] -> [rows, points]``."""


@runtime_checkable
class Refinable(Protocol):
    """Beliefs that are quick enough for designs and scores, and can be checked and made more exact for a reader."""

    def refined(self) -> tuple[Beliefs, Accuracy]: ...


def reported(beliefs: Beliefs) -> tuple[Beliefs, Accuracy]:
    """What a user is shown of ``beliefs``."""
    return beliefs.refined() if isinstance(beliefs, Refinable) else (beliefs, Accuracy())


def comparable_draws(model: ModelSpec, beliefs: Beliefs, target: str, index: int, count: int) -> Tensor:
    """``[count, rows, columns]``, the same each time, with exchangeable blocks labelled alike."""
    with seeded("summary"):
        samples = beliefs.sample(target, index, count).transpose(0, 1)
    return relabel(samples, model.labellings(target))[0]


class Posterior:
    """Beliefs after a batch of B histories. From ``Experiment.posterior`` there is no B axis.

    Among several models, ``model`` is a name or an index, and parameters are given that model.
    """

    def __init__(self, spec: ProblemSpec, beliefs: Beliefs, single: bool = False) -> None:
        self._models, self._rows, self._single = spec.models, beliefs.rows, single
        self._beliefs, self._accuracy = reported(beliefs)
        self.model_names = [model.name for model in self._models]
        self._warnings = self._accuracy.warnings(self.model_names, self._beliefs.log_models)
        for text in self._warnings:
            warnings.warn(text, VsOEDWarning, stacklevel=3)

    @property
    def model_probabilities(self) -> Tensor:
        """``[B, models]``, in the order of ``model_names``."""
        log_models = self._beliefs.log_models
        require(log_models is not None or len(self._models) == 1, self._untrained("model"))
        probabilities = torch.ones(self._rows, 1) if log_models is None else log_models.exp()
        return probabilities[0] if self._single else probabilities

    def parameter_names(self, model: str | int | None = None) -> list[str]:
        """The columns of ``sample`` and ``log_prob``."""
        return columns(self._models[self._index(model)].parameters)

    def parameter_variables(self, model: str | int | None = None) -> tuple[Variable, ...]:
        """The parameters with their shapes and bounds, which ``Samples`` keeps."""
        return self._models[self._index(model)].parameters

    def prediction_names(self, model: str | int | None = None) -> list[str]:
        """The columns of ``predict``."""
        return columns(self._models[self._index(model)].predictions)

    def sample(self, count: int | Sequence[int] = (), model: str | int | None = None) -> Tensor:
        """Parameters, ``[count, B, columns]``. ``count`` may be a shape, as in ``torch.distributions``."""
        return self._sample("parameters", count, model)

    def predict(self, count: int | Sequence[int] = (), model: str | int | None = None) -> Tensor:
        """Predicted quantities, ``[count, B, columns]``."""
        return self._sample("prediction", count, model)

    def log_prob(self, values: Any, model: str | int | None = None) -> Tensor:
        """The log density of parameters, ``[..., B, columns] -> [..., B]``; -inf outside the support."""
        index = self._known("parameters", model)
        width = len(self.parameter_names(index))
        device = values.device if isinstance(values, Tensor) else "cpu"
        values = (
            values.detach().cpu().double() if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64)
        )
        values = values[..., None, :] if self._single and values.dim() else values
        require(
            values.dim() >= 2 and values.shape[-1] == width and values.shape[-2] in (1, self._rows),
            f"values has shape {tuple(values.shape)}; expected [..., {self._rows}, {width}].",
        )
        require(not values.isnan().any(), "values holds a NaN.")
        points = values.reshape(-1, *values.shape[-2:]).expand(-1, self._rows, -1).transpose(0, 1)
        log_prob = self._beliefs.log_prob(index, points).T.reshape(*values.shape[:-2], self._rows)
        return (log_prob[..., 0] if self._single else log_prob).to(device)

    def to_dict(
        self, count: int = 4_000, model: str | int | None = None, *, chains: int | None = None
    ) -> dict[str, np.ndarray]:
        """Draws of one history's parameters, an array ``[count]`` for each column, as pandas takes them.

        With ``chains`` each is ``[chains, count]``, the chain and draw axes that ArviZ expects.
        Asking twice gives the same draws. A discrete parameter's are integers, and a label is its index.
        """
        require(self._rows == 1, f"to_dict() describes one history, not a batch of {self._rows}. Use sample().")
        require_count(count, "count", 1, limits.BATCH)
        if chains is not None:
            require_count(chains, "chains", 1, limits.BATCH // count)
        shape = (count,) if chains is None else (chains, count)
        with seeded("draws"):
            draws = self.sample(shape, model).reshape(*shape, -1).movedim(-1, 0).contiguous().numpy()
        whole = [v.discrete and not v.values for v in by_column(self.parameter_variables(model))]
        named = zip(self.parameter_names(model), draws, whole, strict=True)
        return {name: own.round().astype(int) if discrete else own for name, own, discrete in named}

    def summary(self, level: float = 0.9) -> "Summary":
        """Means and central credible intervals for one history. Asking twice gives the same answer.

        A planner's figures have their Monte Carlo standard errors under "errors", and "warnings" names large ones.
        """
        require(0 < level < 1, f"level is {level}; it must lie between 0 and 1, such as 0.9.")
        require(self._rows == 1, f"summary() describes one history, not a batch of {self._rows}.")
        known = self._beliefs.log_models is not None or len(self._models) == 1
        probabilities = self.model_probabilities.flatten().tolist() if known else [None] * len(self._models)
        models: dict[str, dict[str, Any]] = {
            name: {"probability": probability, "parameters": {}, "predictions": {}}
            for name, probability in zip(self.model_names, probabilities, strict=True)
        }
        errors, found = self._model_errors(), list(self._warnings)
        best = max(models, key=lambda name: models[name]["probability"] or 0)
        for index, model in enumerate(self._models):
            for target, key in (("parameters", "parameters"), ("prediction", "predictions")):
                if not self._beliefs.has(target, index):
                    continue
                draws = comparable_draws(model, self._beliefs, target, index, SUMMARY_SAMPLES)[:, 0]
                rows = models[model.name][key] = describe(model.variables(target), draws, level)
                if errors:
                    effective = self._accuracy.effective[index]
                    errors[model.name][key] = standard_errors(model.variables(target), draws, level, effective)
                    if models[model.name]["probability"] > IMPROBABLE:
                        found += [text for text in heavy_tails(rows, errors[model.name][key]) if text not in found]
        for text in found[len(self._warnings) :]:
            warnings.warn(text, VsOEDWarning, stacklevel=2)
        own: dict[str, Any] = {key: models[best][key] if known else {} for key in ("parameters", "predictions")}
        return Summary(
            level=float(level), model=best if known else None, **own, models=models, errors=errors, warnings=found
        )

    def _model_errors(self) -> dict[str, dict[str, Any]]:
        """In the layout of a summary's "models"; empty if the errors are not known."""
        if not self._accuracy.effective or self._beliefs.log_models is None:
            return {}
        each = zip(
            self.model_names, self._accuracy.probability_errors(self._beliefs.log_models[0]).tolist(), strict=True
        )
        return {name: {"probability": error, "parameters": {}, "predictions": {}} for name, error in each}

    def _sample(self, target: str, count: int | Sequence[int], model: str | int | None) -> Tensor:
        shape = tuple(count) if isinstance(count, Sequence) else (int(count),)
        require(all(size > 0 for size in shape), f"count is {count}; it must be 1 or more.")
        index = self._known(target, model)
        values = wrapped(self._models[index].variables(target), self._beliefs.sample(target, index, math.prod(shape)))
        values = values.transpose(0, 1).reshape(*shape, self._rows, -1)
        return values[..., 0, :] if self._single else values

    def _index(self, model: str | int | None) -> int:
        if model is None and len(self._models) == 1:
            return 0
        with suppress(TypeError):  # an index may be NumPy's or torch's, as argmax() gives it
            if 0 <= (index := operator.index(model)) < len(self._models):  # type: ignore[arg-type]
                return index
        if isinstance(model, str) and model in self.model_names:
            return self.model_names.index(str(model))
        raise InputError(f"model is {model!r}; give one of {self.model_names}.{suggest(str(model), self.model_names)}")

    def _known(self, target: str, model: str | int | None) -> int:
        """The index of ``model``, which must have a posterior for ``target``."""
        index = self._index(model)
        require(self._models[index].variables(target), f'"{self.model_names[index]}" declares no {target}.')
        log_models = self._beliefs.log_models
        if not self._beliefs.has(target, index):
            ruled_out = log_models is not None and (log_models[:, index].exp() == 0).any()
            name = self.model_names[index]
            raise InputError(
                f'The results rule "{name}" out, so it has no posterior.' if ruled_out else self._untrained(target)
            )
        return index

    @staticmethod
    def _untrained(target: str) -> str:
        return f"This policy has no posterior for the {target}. Train with it in the goal, or model.auxiliary above 0."


class Summary(dict[str, Any]):
    """A plain dict that prints as a table."""

    def __repr__(self) -> str:
        lines = []
        for name, model in self["models"].items():
            if len(self["models"]) > 1:
                lines.append(
                    name + ("" if model["probability"] is None else f": probability {model['probability']:.3f}")
                )
            rows: Mapping[str, dict[str, Any]] = model["parameters"] | {
                f"{key} (predicted)": row for key, row in model["predictions"].items()
            }
            pad = max(map(len, rows), default=0)
            for key, row in rows.items():
                lines.append(f"  {key:<{pad}}  {in_words(row, self['level'])}")
        return "\n".join(lines)
