"""What this package takes from a Trainer's flags, and which of them it refuses."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer

from ..errors import require


def require_supported(trainer: Trainer) -> None:
    require(
        trainer.precision == "32-true",
        f"trainer.precision is {trainer.precision}, but densities need float32. Leave it at 32: "
        "model.bf16 runs the hidden layers alone in bfloat16.",
    )
    require(trainer.strategy.root_device.type != "mps", "MPS has no float64. Set trainer.accelerator to cpu.")
    require(trainer.gradient_clip_val is None, "Set model.optimizer.clip in place of trainer.gradient_clip_val.")
    require(trainer.accumulate_grad_batches == 1, "Set model.optimizer.chunk in place of accumulate_grad_batches.")
    require(
        not trainer.min_steps and not trainer.min_epochs,
        "A run ends with its budget: drop min_steps and min_epochs.",
    )


def take_time_limit(trainer: Trainer) -> float | None:
    """The trainer's ``max_time`` in seconds. Its timer is removed: the record's clock alone ends the run."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    timers = [c for c in callbacks if isinstance(c, Timer) and c.time_remaining() is not None]
    callbacks[:] = [callback for callback in callbacks if callback not in timers]
    seconds = min((timer.time_remaining() or 0.0 for timer in timers), default=None)
    zero = 0 in (trainer.max_steps, trainer.max_epochs) or (seconds is not None and seconds <= 0)
    require(not zero, "The budget is zero. Give max_time or max_steps a value above 0.")
    return seconds
