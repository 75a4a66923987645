"""The schedules and the scoring.

A batch is rolled out before ``on_train_batch_start``, and a resumed run skips some hooks. So each
schedule is a pure function of the run's progress, set at the start and after every iteration.
"""

from typing import Any

from lightning.pytorch import Callback, Trainer

from .. import limits
from ..errors import require_count
from ..evaluation import adaptive
from ..evaluation.scoring import Measure, Scores, enough_contrasts, uses_contrasts
from ..networks.settings import require_within


class _Schedule(Callback):
    def apply(self, module: Any) -> None:
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.take_budget()  # callbacks start before the module does
        self.apply(pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        self.apply(pl_module)


class EtaSchedule(_Schedule):
    """Moves the critic's target from the Monte Carlo return (eta 0) to the bootstrapped one (eta 1).

    Args:
        start: Eta at first.
        share: The share of the run after which it is 1.
    """

    def __init__(self, start: float = 1.0, share: float = 1.0) -> None:
        require_within(start, "eta.start", high=1)
        require_within(share, "eta.share", low=1e-9)
        self.start, self.share = start, share

    def apply(self, module: Any) -> None:
        module.algorithm.eta = min(1.0, self.start + (1 - self.start) * module.record.progress / self.share)


class ExplorationDecay(_Schedule):
    """Shrinks the noise on a deterministic actor's designs. A stochastic actor learns its own.

    Args:
        scale: The noise's standard deviation at first, as a share of the action's range.
        decay: The factor on it for each of the model's iterations. With null it falls fourfold over the run.
        vary: Give each trajectory its own scale, from 0 to twice the current one.
    """

    def __init__(self, scale: float = 0.1, decay: float | None = None, vary: bool = True) -> None:
        require_within(scale, "exploration.scale")
        require_within(decay, "exploration.decay", high=1)
        self.scale, self.decay, self.vary = scale, decay, vary

    def apply(self, module: Any) -> None:
        overall = 0.25 if self.decay is None else self.decay**module.iterations
        module.algorithm.exploration = self.scale * overall**module.record.progress
        module.algorithm.vary_exploration = self.vary


class ContrastiveEvaluation(Callback):
    """Scores each validation and test run: by sPCE where that is valid, and by the variational bound.

    Args:
        measure: "spce" insists on sPCE, "adaptive" takes the adaptive bound, which has no cap, and "variational"
            has no contrasts. Outside training, the adaptive bound also stands beside an sPCE that is near its cap.
        validation_contrasts: sPCE's contrasts in validation, which also runs after each epoch of training.
        contrasts: Contrasts in the test score and in the adaptive bound. By default, enough for the policy.
    """

    def __init__(
        self, measure: Measure = "auto", validation_contrasts: int = 10_000, contrasts: int | None = None
    ) -> None:
        require_count(validation_contrasts, "evaluation.validation_contrasts", 1, limits.CONTRASTS)
        if contrasts is not None:
            require_count(contrasts, "evaluation.contrasts", 1, limits.CONTRASTS)
        self.measure, self.validation_contrasts, self.contrasts = measure, validation_contrasts, contrasts
        self.scores: Scores | None = None  # the latest

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.contrastive = uses_contrasts(pl_module.simulator, pl_module.weights, self.measure)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._start(pl_module, self.validation_contrasts)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._start(pl_module, self.contrasts or enough_contrasts(pl_module.record.recent_utility()))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._log(pl_module, "validation")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._log(pl_module, "test")

    def _start(self, module: Any, spce_contrasts: int) -> None:
        if self.measure == "adaptive":
            module.start_scoring(self.contrasts or adaptive.CONTRASTS, adaptive=True)
        else:
            module.start_scoring(spce_contrasts if self.contrastive else None)

    def _log(self, module: Any, prefix: str) -> None:
        scores = self.scores = module.finish_scoring()
        shown = {name: scores[name] for name in ("utility", "variational_bound", "cost")}
        shown["spce"] = scores["information"] if scores["measure"] == "sPCE" else None
        shown["snmc"] = scores["targets"].get("parameters", {}).get("snmc")
        if uncapped := scores if self.measure == "adaptive" else scores.get("adaptive"):
            shown["adaptive"] = uncapped["information"]
            shown["adaptive_upper"] = uncapped["targets"].get("parameters", {}).get("adaptive_upper")
        for name, estimate in shown.items():
            if estimate:  # the metrics have merged the ranks, which now hold the same numbers
                values = {f"{prefix}/{name}": estimate["mean"], f"{prefix}/{name}_stderr": estimate["stderr"]}
                module.log_dict(values, sync_dist=module.trainer.world_size > 1)
