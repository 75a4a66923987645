"""How many experiments a stopping rule takes, and whether the posterior is right when it stops."""

from typing import Any

import torch
from torch import Tensor

from ..live.advisor import Advisor
from ..live.posterior import Beliefs
from ..live.stopping import Until, require_early_posterior
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from .marginals import marginals, mean_with_error

RUNS, LEVEL = 1000, 0.9
DRAWS = 2000  # give a standard deviation to 2%. With fewer, runs would stop early by chance.


class Stops:
    """Follows whole runs with the posterior of ``believer``, and notes where each would have stopped."""

    def __init__(self, until: Until, believer: Advisor) -> None:
        require_early_posterior(believer)
        self.until, self.believer, self.runs = until, believer, 0
        self.found: dict[str, list[Tensor]] = {"experiments": [], "reached": [], "coverage": [], "correct": []}

    def update(self, batch: Trajectories) -> None:
        if self.runs >= RUNS:
            return
        horizon = self.believer.horizon
        needed, going = torch.full((len(batch),), horizon), torch.ones(len(batch), dtype=torch.bool)
        for stage in [*range(0, horizon, self.believer.spec.batch), horizon]:
            beliefs = self.believer.believe(batch.history(stage))
            if (stopping := going & self.until.met(beliefs, DRAWS)).any():
                with seeded(self.runs, stage, "stop"):
                    self._check(beliefs, batch, stopping)
                needed[stopping], going = stage, going & ~stopping
            if not going.any():
                break
        self.runs += len(batch)
        self.found["experiments"].append(needed)
        self.found["reached"].append(~going)

    def _check(self, beliefs: Beliefs, batch: Trajectories, stopping: Tensor) -> None:
        """The truth against what the rule names, in the runs that stop here."""
        if "model" in self.until.certain & set(self.until.names):
            assert beliefs.log_models is not None
            self.found["correct"].append((beliefs.log_models.argmax(-1) == batch.model)[stopping])
        for marginal in marginals(self.believer.spec, [beliefs], batch, self.until.names):
            own = stopping[marginal.rows]
            if marginal.variable and marginal.variable.labels:
                self.found["correct"].append((marginal.samples.mode(0).values == marginal.truth)[own])
            else:
                self.found["coverage"].append(marginal.covered(torch.tensor([LEVEL]))[own, 0])

    def compute(self) -> dict[str, Any]:
        """Means with their errors. A run that never meets the rule counts the whole horizon, and has no stop."""
        return {"trajectories": self.runs} | {key: mean_with_error(parts) for key, parts in self.found.items()}
