"""The two ways to read a network's outputs: as a solver's arguments, or as the law of a sampler's results."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..problem.variables import Named
from .results import Returned


@dataclass(frozen=True)
class ResultName:
    name: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Head(ABC):
    """Outputs are ``[size, rows]``. Those that are locations come first, one for each of the learned columns."""

    names: tuple[ResultName, ...]
    wide: bool  # whether results need float64

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.wide else torch.float32

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of outputs."""

    @property
    @abstractmethod
    def widenable(self) -> int:
        """How many of the first outputs are locations whose error :meth:`distributions` can add to the noise."""

    @abstractmethod
    def targets(self, results: dict[str, Returned]) -> Tensor:
        """What the network is fitted to, ``[..., draws, calls]``."""

    @abstractmethod
    def start(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """A linear model of the outputs ``[size, inputs + 1]``, and the size of its errors ``[size]``."""

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """``[rows]``, for ``targets [..., rows]``."""

    @abstractmethod
    def column_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """``[columns, rows]`` in nats, comparable between scales."""

    @abstractmethod
    def distance(self, outputs: Tensor, others: Tensor, targets: Tensor) -> Tensor:
        """The squared difference of two predictions in units of the noise, ``[rows]``: twice their divergence."""

    @abstractmethod
    def distributions(self, outputs: Tensor, inputs: Named, variance: Tensor | None) -> dict[str, Distribution]:
        """What ``observe`` returns. ``variance [widenable, rows]`` is added to the noise."""

    @abstractmethod
    def location_and_noise(self, outputs: Tensor, inputs: Named) -> tuple[Tensor, Tensor]:
        """Both ``[columns, rows]``, of the results that have a noise scale of their own."""
