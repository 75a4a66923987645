"""A trained policy: all that is needed to run the real experiment."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require
from ..files import StrPath
from ..networks.agent import Agent, Follower
from ..networks.layers import set_bf16
from ..problem.variables import columns
from .experiment import Experiment
from .file import Provenance, read_policy, write_policy
from .posterior import Posterior


class Policy:
    """Picks each next design from the results so far. It needs neither the simulator nor Lightning.

    Attributes:
        horizon: The number of experiments.
        design_names: The columns of a design.
        observation_names: The columns of an observation.
        model_names: The candidate models.
        provenance: Goal, command, seed, training curve and recorded scores.
    """

    def __init__(self, agent: Agent, provenance: Provenance) -> None:
        self._agent = agent.cpu().requires_grad_(False)
        set_bf16(agent, False)
        self.provenance = provenance
        problem = agent.spec.problem
        self.horizon = problem.horizon
        self.design_names = list(agent.space.names)
        self.observation_names = columns(problem.observations)
        self.model_names = [model.name for model in problem.models]

    def __repr__(self) -> str:
        return f"Policy(horizon={self.horizon}, designs={self.design_names}, observations={self.observation_names})"

    @classmethod
    def load(cls, path: StrPath) -> "Policy":
        """Open a policy file. This runs and imports nothing that the file names."""
        return cls(*read_policy(path))

    def save(self, path: StrPath) -> None:
        """Write one safetensors file, whole or not at all."""
        write_policy(path, self._agent, self.provenance)

    def design(self, designs: Any, observations: Any) -> Any:
        """The next design: ``[B, k, n_design], [B, k, n_obs] -> [B, n_design]``, for k from 0.

        Tensors give a tensor and arrays an array, in float64 unless ``designs`` was float32.
        """
        with torch.inference_mode():
            past, seen = self._history(designs, observations)
            require(past.shape[1] < self.horizon, f"All {self.horizon} experiments are done: there is no next design.")
            design = Follower(self._agent)(past, seen).design
        require(design.isfinite().all(), "The policy gives no finite design for this history. Check its units.")
        if isinstance(designs, Tensor):
            return design.to(designs.device, torch.float32 if designs.dtype == torch.float32 else None, copy=True)
        return design.numpy().astype(np.float32 if getattr(designs, "dtype", None) == np.float32 else np.float64)

    @torch.no_grad()
    def posterior(self, designs: Any, observations: Any) -> Posterior:
        """The posteriors after ``[B, k, n_design], [B, k, n_obs]``."""
        past, seen = self._history(designs, observations)
        require(
            past.shape[1] in self._agent.belief.stages,
            f"This policy was trained with terminal rewards and a network for each stage, so it has a posterior "
            f"only after all {self.horizon} experiments, not after {past.shape[1]}.",
        )
        memory, _ = self._agent.remember(past, seen)
        return Posterior(self._agent.belief, self._agent.belief.posteriors(memory), len(past))

    def start(self, history: StrPath | None = None) -> Experiment:
        """Begin a live experiment, or resume one from its history file."""
        return Experiment(self, history)

    def _history(self, designs: Any, observations: Any) -> tuple[Tensor, Tensor]:
        both = []
        for role, given, names in (
            ("designs", designs, self.design_names),
            ("observations", observations, self.observation_names),
        ):
            try:
                tensor = given.detach() if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=float))
            except (TypeError, ValueError):
                raise InputError(f"{role} must be a tensor or an array of numbers.") from None
            if tensor.dim() != 3 or tensor.shape[2] != len(names) or not len(tensor):
                raise InputError(
                    f"{role} has shape {tuple(tensor.shape)}; expected [batch, k, {len(names)}], "
                    f"with a batch of one or more and the columns {', '.join(names)}."
                )
            if not tensor.isfinite().all():
                row, stage, column = (~tensor.isfinite()).nonzero()[0].tolist()
                raise InputError(f"{role}[{row}, {stage}] has {tensor[row, stage, column]} for {names[column]}.")
            both.append(tensor.to("cpu", torch.float64))
        past, seen = both
        require(
            past.shape[:2] == seen.shape[:2],
            f"designs has the batch and k {tuple(past.shape[:2])}, but observations {tuple(seen.shape[:2])}.",
        )
        require(
            past.shape[1] <= self.horizon, f"{past.shape[1]} experiments are more than the horizon of {self.horizon}."
        )
        if fault := self._agent.space.first_fault(past):
            raise InputError(fault)
        return past, seen
