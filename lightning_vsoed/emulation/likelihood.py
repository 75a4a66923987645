"""One model's learned likelihood: the ``observe`` of the emulated problem."""

import inspect
import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import require
from ..problem.model import Model
from ..problem.variables import Named
from .features import Feature, feature_matrix, named_inputs
from .heads import Head
from .limits import LimitRule, censored
from .network import evaluate
from .sampler import SamplerHead
from .solver import SolverHead

NUISANCE = "emulator error"
MOST_LOG_VARIANCE = 8.0  # on the standardized scale, where this already means that nothing is known


@dataclass(frozen=True)
class LikelihoodSpec:
    """All of a learned likelihood but its weights, as plain data."""

    features: tuple[Feature, ...]
    sampler: SamplerHead | None
    solver: SolverHead | None
    variances: int  # the network's rows after the head's own: the log variances of its errors,
    directions: int  # and then this many sets of the head's rows, one for each number of the nuisance
    limits: tuple[LimitRule, ...] = ()

    @property
    def head(self) -> Head:
        head = self.sampler or self.solver
        assert head is not None
        return head

    def require_fit(self, layers: list[Tensor]) -> None:
        """Refuse weights from a file that are not of this shape."""
        require(self.sampler or self.solver, "it has no head")
        inputs = sum(feature.size for feature in self.features)
        widths = [inputs, *(len(layer) for layer in layers[:-1])]
        expected = [(after, before + 1) for before, after in itertools.pairwise(widths)]
        expected.append(((1 + self.directions) * self.head.size + self.variances, widths[-1] + inputs + 1))
        fits = [tuple(layer.shape) for layer in layers] == expected
        require(
            fits and all(layer.dtype == torch.float32 for layer in layers), "its weights do not fit its description"
        )


class LearnedLikelihood:
    """A function ``observe(p, design, ...)`` that asks for what the simulator's did."""

    def __init__(self, model: Model, spec: LikelihoodSpec, layers: list[Tensor]) -> None:
        self.model, self.spec, self.layers = model, spec, layers
        self._reads = {feature.name for feature in spec.features}
        self.wants = [
            *model.observe_wants,
            *(["stage"] if model.ordered and "stage" not in model.observe_wants else []),
        ]
        given = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("p", "design")]
        named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in self.wants]
        self.__signature__ = inspect.Signature(given + named)

    def __call__(
        self, p: Named, design: Named, *, stage: int | None = None, history: Any = None, context: Named | None = None
    ) -> dict[str, Distribution]:
        like = next(iter(design.values()))
        lasts = [name.removeprefix("last.") for name in self._reads if name.startswith("last.")]
        last = {name: history[name][:, -1] for name in lasts} if stage else {}
        stages = None if stage is None else like.new_full(like.shape, stage, dtype=torch.float32)
        inputs = named_inputs(self.model, p, design, context or {}, stages, last)
        return censored(self.predict(inputs, p.get(NUISANCE)), self.spec.limits, inputs)

    def predict(self, inputs: Named, error: Tensor | None = None) -> dict[str, Distribution]:
        """The uncensored results, for :func:`named_inputs` and the nuisance ``error [rows, directions]``, if any."""
        spec, size = self.spec, self.spec.head.size
        outputs = evaluate(self.layers, feature_matrix(spec.features, inputs))
        own, log_variance, directions = outputs.split([size, spec.variances, spec.directions * size])
        if error is not None:
            for direction, weight in zip(directions.split(size), error.float().T.contiguous(), strict=True):
                own = torch.addcmul(own, direction, weight)
        variance = log_variance.clamp(max=MOST_LOG_VARIANCE).exp() if spec.variances else None
        return spec.head.distributions(own, inputs, variance)
