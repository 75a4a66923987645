"""A run's budget and how much of it is spent. All ranks hold the same record."""

import math
import time
import uuid
from dataclasses import dataclass, field

from lightning.pytorch import Trainer

from ..settings import plain

CURVE_POINTS = 400
LIGHTNING_DEFAULT_EPOCHS = 1000  # what a Trainer with no limit gives itself


@dataclass
class RunRecord:
    """The part of a checkpoint that is neither weights nor optimizer state."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    max_iterations: int | None = None
    max_seconds: float | None = None
    iterations: int = 0
    seconds: float = 0.0
    trajectories: int = 0
    skipped_steps: int = 0
    failing_iterations: int = 0  # in a row, with a skipped step each
    ranks: int = 1
    curve: list[tuple[float, float, float]] = field(default_factory=list)  # seconds, trajectories, utility
    stride: int = 1  # iterations behind each point of the curve
    pending: list[float] = field(default_factory=list)

    @property
    def progress(self) -> float:
        """From 0 to 1, by whichever limit is nearer."""
        by_count = self.iterations / self.max_iterations if self.max_iterations else 0.0
        return min(1.0, max(by_count, self.seconds / self.max_seconds if self.max_seconds else 0.0))

    def take_budget(self, trainer: Trainer, seconds: float | None, default_iterations: int) -> None:
        """Take the trainer's limits. If it has none, keep the checkpoint's, or else use the default."""
        counts = [trainer.max_steps] if trainer.max_steps >= 0 else []
        if trainer.max_epochs not in (None, -1, LIGHTNING_DEFAULT_EPOCHS):
            counts.append((trainer.max_epochs or 0) * int(trainer.num_training_batches))
        if counts or seconds:
            self.max_iterations, self.max_seconds = plain((min(counts, default=None), seconds))
        elif not self.max_iterations and not self.max_seconds:
            self.max_iterations = default_iterations

    def add_iteration(self, seconds: float, skipped: int, utility: float) -> None:
        self.iterations, self.seconds = self.iterations + 1, seconds
        self.skipped_steps += skipped
        self.failing_iterations = self.failing_iterations + 1 if skipped else 0
        if math.isfinite(utility):
            self.add_utility(utility)

    def add_utility(self, utility: float) -> None:
        self.pending.append(utility)
        if len(self.pending) >= self.stride:
            self.curve.append(
                (round(self.seconds, 2), self.trajectories, round(sum(self.pending) / len(self.pending), 4))
            )
            self.pending = []
        if len(self.curve) >= CURVE_POINTS:
            pairs = zip(self.curve[::2], self.curve[1::2], strict=True)
            self.curve, self.stride = [(*b[:2], round((a[2] + b[2]) / 2, 4)) for a, b in pairs], 2 * self.stride

    def recent_utility(self) -> float:
        latest = [point[2] for point in self.curve[-max(1, 10 // self.stride) :]]
        return sum(latest) / len(latest) if latest else float("nan")


class Stopwatch:
    """Seconds of training, going on from ``seconds``."""

    def __init__(self, seconds: float) -> None:
        self.origin = time.monotonic() - seconds

    def read(self) -> float:
        return time.monotonic() - self.origin
