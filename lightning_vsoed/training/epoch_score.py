"""The score of one validation or test run, merged over the ranks."""

import copy
from typing import Any

import torch

from ..advisors.policy import Policy
from ..evaluation import adaptive
from ..evaluation.scorer import Scorer, Scores
from ..evaluation.scoring import BESIDE
from ..problem.trajectories import Trajectories


class EpochScore:
    """sPCE with ``contrasts``, or the adaptive bound if ``is_adaptive``. Without contrasts it is variational.

    With ``beside``, the adaptive bound stands beside an sPCE that is near its cap, as in ``vsoed.score``.
    """

    def __init__(self, module: Any, contrasts: int | None, is_adaptive: bool, beside: bool) -> None:
        self.module, self.scorer = module, _scorer(module, module.agent.belief.stages, contrasts, is_adaptive)
        self.room = max(2, BESIDE // module.trainer.world_size) if beside else 0
        self.kept: list[Trajectories] = []

    def update(self, start: int, batch: Trajectories) -> None:
        """Add the batch that begins at trajectory ``start``."""
        self.scorer.update(self.module.agent.belief, batch, (self.module.seed, start))
        if missing := self.room - sum(map(len, self.kept)):
            self.kept.append(batch[:missing])

    def compute(self) -> Scores:
        module, scores = self.module, self.scorer.compute()
        if self.kept and self.scorer.near_cap(scores["targets"]):  # the merged scores, so all ranks decide alike
            beside = _scorer(module, [], adaptive.CONTRASTS, True)
            beside.update(None, Trajectories.join(self.kept), (module.seed, module.global_rank))
            found = beside.compute()
            scores["adaptive"] = {key: found[key] for key in ("trajectories", "utility", "information", "targets")}
        return scores


def _scorer(module: Any, stages: list[int], contrasts: int | None, is_adaptive: bool) -> Scorer:
    with torch.inference_mode(False):  # weights cannot change device inside it
        guide = Policy(copy.deepcopy(module.agent), module.provenance) if is_adaptive else None
    return Scorer(module.simulator, module.weights, stages, contrasts, False, module.device, is_adaptive, False, guide)
