"""The variational bound of an advisor whose posterior has draws, but no density of its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..live.advisor import Advisor
from ..live.posterior import Beliefs
from ..problem.trajectories import Trajectories
from ..problem.variables import width
from .density import FittedDensity
from .metrics import MODEL_FLOOR

DRAWS, ROWS = 512, 64


class LogPosteriors(NamedTuple):
    log_q: dict[str, Tensor]  # by target, [batch, stages]: the log posterior of the truth


class DrawsJudge:
    """A ``Judge`` whose densities are fitted to an advisor's posterior draws."""

    def __init__(self, advisor: Advisor, targets: list[str], stages: list[int]) -> None:
        self.advisor, self.targets, self.stages = advisor, targets, stages
        self.log_model_prior = torch.tensor([model.probability for model in advisor.spec.models]).double().log()

    def log_priors(self, batch: Trajectories) -> dict[str, Tensor]:
        zero = torch.zeros_like(batch.log_prior)
        return {"model": self.log_model_prior[batch.model], "parameters": batch.log_prior, "prediction": zero}

    def assess(self, batch: Trajectories) -> LogPosteriors:
        found: dict[str, list[Tensor]] = {target: [] for target in self.targets}
        for stage in self.stages:
            beliefs = self.advisor.believe(batch.history(stage))
            for target, columns in found.items():
                columns.append(self._log_q(beliefs, target, batch))
        return LogPosteriors({target: torch.stack(columns, 1) for target, columns in found.items()})

    def _log_q(self, beliefs: Beliefs, target: str, batch: Trajectories) -> Tensor:
        if target == "model":
            assert beliefs.log_models is not None
            floor = self.log_model_prior + math.log(MODEL_FLOOR)
            log_q = (beliefs.log_models + math.log1p(-MODEL_FLOOR)).logaddexp(floor)
            return log_q.gather(1, batch.model[:, None])[:, 0]
        log_q = torch.zeros(len(batch), dtype=torch.float64)
        truth = batch.parameters if target == "parameters" else batch.predictions
        for index, model in enumerate(self.advisor.spec.models):
            if (variables := model.variables(target)) and (own := batch.model == index).any():
                draws = beliefs.sample(target, index, DRAWS)
                pooled = draws[own, : 1 + DRAWS // int(own.sum())].flatten(0, 1)  # over many runs, it is the prior
                for rows in own.nonzero()[:, 0].split(ROWS):
                    density = FittedDensity(variables, draws[rows], pooled, model.labellings(target))
                    log_q[rows] = density.log_prob(density.spread(truth[rows, None, : width(variables)]))[:, 0]
        return log_q
