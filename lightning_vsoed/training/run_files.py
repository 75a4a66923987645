"""A run's folder: claiming it, and keeping its checkpoint and policy fresh."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch import Callback, Trainer

from .. import limits
from ..errors import InputError, TrainingError, VsOEDWarning, require, require_count
from ..files import StrPath
from ..networks.settings import require_within
from .checkpoint import KEY, is_url, read_checkpoint

POLICY, CHECKPOINT = "policy.safetensors", "last.ckpt"


def holds_run(folder: StrPath) -> bool:
    return any((Path(folder) / name).exists() for name in (POLICY, CHECKPOINT))


def require_local(folder: StrPath | None) -> None:
    require(
        not is_url(folder),
        f"A run's folder must be local, for its lock and its whole-or-nothing saves, unlike {folder}. "
        "Choose a local one; a ModelCheckpoint(dirpath=URL) can keep checkpoints at a URL too.",
    )


class RunFiles(Callback):
    """Writes ``policy.safetensors`` and ``last.ckpt`` to the trainer's ``default_root_dir``.

    It refuses a folder that holds another run. Each file is replaced whole or not at all. A
    ``fast_dev_run`` writes nothing.

    Args:
        every_seconds: Time between saves. There is also one at the end, and on a signal.
        every_iterations: Save at every multiple of this many iterations too.
    """

    def __init__(self, every_seconds: float = 60.0, every_iterations: int | None = None) -> None:
        require_within(every_seconds, "files.every_seconds")
        if every_iterations is not None:
            require_count(every_iterations, "files.every_iterations", 1, limits.BANK)
        self.every_seconds, self.every_iterations = every_seconds, every_iterations
        self._lock: FileLock | None = None
        self._holder: int | None = None  # the process that has the lock, which may be a worker's parent
        self._error: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None}

    def claim(self, folder: StrPath, run: str | None, read: Callable[[Path], Any] = read_checkpoint) -> None:
        """Take ``folder`` for a new run, or for the resumed one whose id is ``run``."""
        require_local(folder)
        folder = Path(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / ".lock")
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Choose another --trainer.default_root_dir."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
        try:
            resumable = (folder / CHECKPOINT).exists()
            ours = run and resumable and read(folder / CHECKPOINT)[KEY]["record"]["run"] == run
            resume = f", or resume that one with --ckpt_path {folder / CHECKPOINT}" if resumable else ""
            require(
                ours or not holds_run(folder),
                f"{folder} already holds another run. Choose another --trainer.default_root_dir{resume}.",
            )
        except InputError:
            lock.release()
            raise
        self._lock, self._holder = lock, os.getpid()

    def release(self) -> None:
        if self._lock and self._holder == os.getpid():
            self._lock.release()
            self._lock = self._holder = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        require_local(trainer.default_root_dir)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        refusal = None
        if trainer.is_global_zero and not self._holder and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            try:
                self.claim(trainer.default_root_dir, pl_module.record.run, trainer.strategy.load_checkpoint)
            except InputError as error:
                refusal = str(error)
        refusal = trainer.strategy.broadcast(refusal)
        require(not refusal, str(refusal))
        self._saved = pl_module.record.iterations, pl_module.record.seconds

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        record = pl_module.record  # the same on every rank, so all decide alike
        counted = self.every_iterations and record.iterations % self.every_iterations == 0
        if trainer.should_stop or counted or record.seconds - self._saved[1] >= self.every_seconds:
            self._save(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._saved[0] != pl_module.record.iterations:
            self._save(trainer, pl_module)
        if self._error:
            raise TrainingError(self._error)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.release()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.release()  # saving here would hang if one rank alone has failed

    def _save(self, trainer: Trainer, module: Any) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        folder, error = Path(trainer.default_root_dir), None
        try:
            trainer.save_checkpoint(folder / CHECKPOINT, weights_only=False)
        except (OSError, TrainingError) as failure:
            error = failure.__cause__ or failure
            trainer.strategy.barrier()  # the other ranks wait at the one that follows a save
        if trainer.is_global_zero:
            try:
                module.policy().save(folder / POLICY)
            except OSError as failure:
                error = failure
        self._saved = module.record.iterations, module.record.seconds
        why = getattr(error, "strerror", None) or error
        self._error = f"Cannot save to {folder}: {why}. The files from the last save are kept." if error else None
        if self._error and not trainer.should_stop:
            warnings.warn(f"{self._error} Training goes on, and will try again.", VsOEDWarning, stacklevel=1)
