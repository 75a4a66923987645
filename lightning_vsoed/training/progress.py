"""A progress bar over the run's budget, with the bound and the time left."""

import sys
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm


class BudgetBar(ProgressBar):
    """In a log file it writes a line for each tenth of the run."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled, self._tenths = True, 0
        self._bar: Any = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._enabled:
            print(f"Recipe: {pl_module.describe_recipe()}.", file=sys.stderr, flush=True)
        if self._enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            self._bar = tqdm(total=1000, bar_format="Training {percentage:3.0f}% |{bar}| {desc}", dynamic_ncols=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        record = pl_module.record
        left = tqdm.format_interval(record.seconds * (1 - record.progress) / max(record.progress, 1e-9))
        name = "bound less cost" if pl_module.problem.cost else "bound"
        status = f"{name} {record.recent_utility():.2f}, {record.trajectories:,} trajectories, {left} left"
        if self._bar is not None:
            self._bar.set_description_str(status, refresh=False)
            self._bar.update(int(1000 * record.progress) - self._bar.n)
        elif self._enabled and int(10 * record.progress) > self._tenths:
            self._tenths = int(10 * record.progress)
            print(f"Training {record.progress:4.0%}: {status}", file=sys.stderr, flush=True)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._bar is not None:
            self._bar.close()
