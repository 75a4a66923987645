"""What ``fit``, ``validate`` and ``test`` print at the end."""

import shlex
import signal
import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from ..cases import BUILT_IN
from ..errors import TrainingError
from ..evaluation import plots
from ..evaluation.comparison import Comparison
from ..evaluation.scoring import Scores
from ..training.callbacks import ContrastiveEvaluation
from ..training.data import TrajectoryDataModule
from ..training.module import VsOEDModule
from ..training.run_files import CHECKPOINT, POLICY
from ..workflows.closing import ClosingCheck, Outcome, is_checked


class FinalFigures(Callback):
    """Draws the finished policy into TensorBoard."""

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if boards and trainer.is_global_zero and pl_module.record.progress >= 1:
            data = trainer.datamodule
            diagnostics = plots.Diagnostics(
                pl_module.policy(), pl_module.problem, data.validation_trajectories, pl_module.seed, data.bank_dir
            )
            for name, figure in plots.figures(diagnostics).items():
                boards[0].experiment.add_figure(name, figure, pl_module.record.iterations)


def print_scores(scores: Scores, horizon: int) -> None:
    print(Comparison.of({"policy": scores}, horizon, 0))


def finish_fit(module: VsOEDModule, data: TrajectoryDataModule, evaluation: ContrastiveEvaluation, config: Path) -> int:
    """Score the policy, and say what to run next. Returns the exit status."""
    record, folder = module.record, config.parent
    config_flag, path = f"--config {shlex.quote(str(config))}", shlex.quote(str(folder / POLICY))
    if number := module.agreed_signal or module.stop_signal:
        print(
            f"Stopped by {signal.Signals(number).name} at {record.progress:.0%}. The policy so far is {path}.",
            file=sys.stderr,
        )
        print(
            f"Resume with: vsoed fit {config_flag} --ckpt_path {shlex.quote(str(folder / CHECKPOINT))}", file=sys.stderr
        )
        return 128 + number

    skipped = f" {record.skipped_steps} steps were not finite and were skipped." if record.skipped_steps else ""
    print(
        f"Trained on {record.trajectories:,} trajectories in {record.seconds:,.0f} s.{skipped} Scoring...", flush=True
    )
    policy = module.policy()
    check = ClosingCheck.printed(
        policy, module.simulator, evaluation.measure, data.validation_trajectories, evaluation.contrasts, module.seed
    )
    trained = Outcome(policy, check.comparison["scores"]["policy"])
    policy, scores, note = check.better() if is_checked(record, policy.horizon) else trained
    policy.provenance.scores = {"fit": scores}
    try:
        policy.save(folder / POLICY)
    except OSError as error:
        raise TrainingError(
            f"Cannot save to {folder}: {error.strerror}. The files from the last save are kept."
        ) from None
    print(f"\n{check.comparison}\n")
    if note:
        print(f"{note} The trained actor is in {CHECKPOINT}.\n")
    needs_config = policy.provenance.problem not in BUILT_IN or data.bank_dir
    print(f"The policy is {path}. Next:")
    print(f"  vsoed report {path}{f' {config_flag}' if needs_config else ''}")
    print(f"  vsoed next {path}")
    return 0
