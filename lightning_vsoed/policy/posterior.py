"""Posteriors in the problem's own names and units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, require, suggest
from ..networks.belief import Belief
from ..networks.heads import Posteriors, Quantity
from ..networks.mixture import Density
from ..problem.variables import columns
from ..seeding import seeded
from .relabel import relabel

SUMMARY_SAMPLES = 20_000


class Posterior:
    """Beliefs after a batch of B histories. From ``Experiment.posterior`` there is no B axis.

    Among several models, ``model`` is a name or an index, and parameters are given that model.
    """

    def __init__(self, belief: Belief, posteriors: Posteriors, rows: int) -> None:
        self._belief, self._posteriors, self._rows = belief, posteriors, rows
        self._models = belief.spec.problem.models
        self._single = False
        self.model_names = [model.name for model in self._models]

    @property
    def model_probabilities(self) -> Tensor:
        """``[B, models]``, in the order of ``model_names``."""
        log_models = self._posteriors.log_models
        require(log_models is not None or len(self._models) == 1, self._untrained("model"))
        probabilities = torch.ones(self._rows, 1) if log_models is None else log_models.exp()
        return probabilities[0] if self._single else probabilities

    def parameter_names(self, model: str | int | None = None) -> list[str]:
        """The columns of ``sample`` and ``log_prob``."""
        return columns(self._models[self._index(model)].parameters)

    def prediction_names(self, model: str | int | None = None) -> list[str]:
        """The columns of ``predict``."""
        return columns(self._models[self._index(model)].predictions)

    def sample(self, count: int | Sequence[int] = (), model: str | int | None = None) -> Tensor:
        """Parameters, ``[count, B, columns]``. ``count`` may be a shape, as in ``torch.distributions``."""
        return self._sample("parameters", count, model)

    def predict(self, count: int | Sequence[int] = (), model: str | int | None = None) -> Tensor:
        """Predicted quantities, ``[count, B, columns]``."""
        return self._sample("prediction", count, model)

    @torch.no_grad()
    def log_prob(self, values: Any, model: str | int | None = None) -> Tensor:
        """The log density of parameters, ``[..., B, columns] -> [..., B]``; -inf outside the support."""
        quantity, density = self._head("parameters", model)
        values = torch.as_tensor(values, dtype=torch.float64)
        values = values[..., None, :] if self._single and values.dim() else values
        require(
            values.dim() >= 2 and values.shape[-1] == quantity.width and values.shape[-2] in (1, self._rows),
            f"values has shape {tuple(values.shape)}; expected [..., {self._rows}, {quantity.width}].",
        )
        require(not values.isnan().any(), "values holds a NaN.")
        points = values.reshape(-1, *values.shape[-2:]).expand(-1, self._rows, -1).transpose(0, 1)
        log_prob = Quantity.log_prob(density, quantity.point(points)).T.reshape(*values.shape[:-2], self._rows)
        return log_prob[..., 0] if self._single else log_prob

    def summary(self, level: float = 0.9) -> "Summary":
        """Means and central credible intervals for one history. Asking twice gives the same answer."""
        require(0 < level < 1, f"level is {level}; it must lie between 0 and 1, such as 0.9.")
        require(self._rows == 1, f"summary() describes one history, not a batch of {self._rows}.")
        known = self._posteriors.log_models is not None or len(self._models) == 1
        probabilities = self.model_probabilities.flatten().tolist() if known else [None] * len(self._models)
        models: dict[str, dict[str, Any]] = {
            name: {"probability": probability, "parameters": {}, "predictions": {}}
            for name, probability in zip(self.model_names, probabilities, strict=True)
        }
        for quantity in self._belief.wanted:
            model = self._models[quantity.index]
            with seeded("summary"):
                samples = self._sample(quantity.target, SUMMARY_SAMPLES, quantity.index).reshape(-1, quantity.width)
            key = "parameters" if quantity.target == "parameters" else "predictions"
            samples = relabel(samples[:, None], quantity.labellings)[0][:, 0]
            ends = samples.quantile(samples.new_tensor([0.5, (1 - level) / 2, (1 + level) / 2]), dim=0)
            table = torch.cat([samples.mean(0)[None], samples.std(0)[None], ends]).T.tolist()
            for name, row in zip(columns(quantity.variables), table, strict=True):
                models[model.name][key][name] = dict(zip(("mean", "sd", "median", "low", "high"), row, strict=True))
        best = max(models, key=lambda name: models[name]["probability"] or 0)
        own: dict[str, Any] = {key: models[best][key] if known else {} for key in ("parameters", "predictions")}
        return Summary(level=level, model=best if known else None, **own, models=models)

    @torch.no_grad()
    def _sample(self, target: str, count: int | Sequence[int], model: str | int | None) -> Tensor:
        shape = tuple(count) if isinstance(count, Sequence) else (int(count),)
        require(all(size > 0 for size in shape), f"count is {count}; it must be 1 or more.")
        quantity, density = self._head(target, model)
        values = quantity.sample(density, math.prod(shape)).transpose(0, 1).reshape(*shape, self._rows, -1)
        return values[..., 0, :] if self._single else values

    def _index(self, model: str | int | None) -> int:
        if model is None and len(self._models) == 1:
            return 0
        if isinstance(model, int) and 0 <= model < len(self._models):
            return model
        if model in self.model_names:
            return self.model_names.index(str(model))
        raise InputError(f"model is {model!r}; give one of {self.model_names}.{suggest(str(model), self.model_names)}")

    def _head(self, target: str, model: str | int | None) -> tuple[Quantity, Density]:
        index = self._index(model)
        for quantity, density in zip(self._belief.wanted, self._posteriors.densities, strict=True):
            if (quantity.target, quantity.index) == (target, index):
                return quantity, density
        require(self._models[index].variables(target), f'"{self.model_names[index]}" declares no {target}.')
        raise InputError(self._untrained(target))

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
            rows: Mapping[str, dict[str, float]] = model["parameters"] | {
                f"{key} (predicted)": row for key, row in model["predictions"].items()
            }
            pad = max(map(len, rows), default=0)
            for key, row in rows.items():
                # Enough digits to tell the interval's ends apart.
                ratio = max(abs(row["low"]), abs(row["high"]), 1e-300) / max(row["high"] - row["low"], 1e-300)
                digits = min(12, max(3, 3 + int(math.log10(max(ratio, 1)))))
                mean, low, high = (f"{row[end]:.{digits}g}" for end in ("mean", "low", "high"))
                lines.append(
                    f"  {key:<{pad}}  {mean:>10} ± {row['sd']:<9.2g} {self['level']:.0%} interval {low} to {high}"
                )
        return "\n".join(lines)
