"""Sequences of experiments: as a designer sees them, and as a simulation records them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class History:
    """The experiments so far in a batch of runs, in float64: all that a design may depend on.

    The last ``pending`` designs have no result yet, and their observations are NaN. Any other NaN is a lost reading.
    """

    designs: Tensor  # [batch, k, design]
    observations: Tensor  # [batch, k, observation]
    context: Tensor = None  # type: ignore[assignment]  # [batch, context]
    pending: int = 0

    def __post_init__(self) -> None:
        if self.context is None:
            object.__setattr__(self, "context", self.designs.new_zeros(len(self.designs), 0))

    def __len__(self) -> int:
        return self.designs.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> "History":
        return History(self.designs[rows], self.observations[rows], self.context[rows], self.pending)

    def to(self, device: torch.device | str) -> "History":
        return History(self.designs.to(device), self.observations.to(device), self.context.to(device), self.pending)

    def key(self) -> bytes:
        """The same for equal histories of one problem, and for no others: what a cache may file a result under."""
        sizes = repr((self.designs.shape, self.pending)).encode()
        return sizes + b"".join(x.cpu().numpy().tobytes() for x in (self.context, self.designs, self.observations))

    def before(self, stage: int, batch: int = 1) -> "History":
        """What is known when the design ``stage`` is chosen, in rounds of ``batch``."""
        pending = max(stage % batch, stage - self.stage + self.pending)
        observations = self.observations[:, :stage]
        if pending:
            observations = observations.clone()
            observations[:, -pending:] = torch.nan
        return History(self.designs[:, :stage], observations, self.context, pending)

    @property
    def stage(self) -> int:
        return self.designs.shape[1]


@dataclass
class Trajectories:
    """A batch of whole trajectories, in the problem's own units.

    The columns of ``parameters``, ``nuisance`` and ``predictions`` are those of each row's own
    model, padded with zeros to the widest model.
    """

    model: Tensor  # [batch]
    parameters: Tensor  # [batch, parameters]
    nuisance: Tensor  # [batch, nuisance]
    predictions: Tensor  # [batch, predictions]
    log_prior: Tensor  # [batch], of the parameters given the model
    designs: Tensor  # [batch, horizon, design]
    observations: Tensor  # [batch, horizon, observation], NaN where a reading was lost
    costs: Tensor  # [batch, horizon]
    actions: Tensor  # [batch, horizon, action], as the actor drew them
    log_policy: Tensor  # [batch, horizon], of the actions under the actor that drew them
    context: Tensor = None  # type: ignore[assignment]  # [batch, context]

    def __post_init__(self) -> None:
        if self.context is None:  # as in the replay buffer of an older checkpoint
            self.context = self.designs.new_zeros(len(self.designs), 0)

    def __len__(self) -> int:
        return len(self.model)

    def __getitem__(self, rows: slice | Tensor) -> "Trajectories":
        return self.map(lambda tensor: tensor[rows])

    def history(self, stage: int | None = None) -> History:
        """The first ``stage`` experiments, or all of them."""
        return History(self.designs[:, :stage], self.observations[:, :stage], self.context)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Trajectories":
        return Trajectories(**{name: function(tensor) for name, tensor in vars(self).items()})

    def to(self, device: torch.device | str) -> "Trajectories":
        return self.map(lambda tensor: tensor.to(device))

    def split(self, size: int) -> list["Trajectories"]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    @staticmethod
    def join(parts: Sequence["Trajectories"]) -> "Trajectories":
        return Trajectories(**{name: torch.cat([vars(p)[name] for p in parts]) for name in vars(parts[0])})
