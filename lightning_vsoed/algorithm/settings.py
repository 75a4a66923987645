"""Settings of the update. A recipe fills in those that are left at ``None``."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Literal

from .. import limits
from ..aliases import adopt_former_fields, present_settings
from ..errors import require_count
from ..networks.settings import (
    Activation,
    ActorSettings,
    EncoderSettings,
    PosteriorSettings,
    check_layers,
    require_within,
)
from ..problem.goal import Goal
from ..settings import as_settings, plain

#: For these settings ``None`` means "off", and not "choose for me".
NONE_MEANS_OFF = ("clip", "huber", "decay", "chunk", "mean_range", "scale_range")


@dataclass(frozen=True)
class RewardSettings:
    """The rewards that the critic learns from. Reported scores always use the plain density.

    Args:
        kind: Information is paid after each experiment ("incremental") or after the last ("terminal").
        smoothing: Share of an incremental reward that comes from the posterior's entropy, which is less noisy.
        clip: Largest size of one incremental reward.
        nugget: Added to the posterior density in losses and rewards, as in the paper.
        expected: Reward each experiment by its expected information gain, which is free of its result's noise.
        contrasts: Reward each experiment by its effect on the weights of this many draws from the prior.
    """

    kind: Literal["incremental", "terminal"] = "incremental"
    smoothing: float = 0.5
    clip: float | None = 8.0
    nugget: float = 0.0
    expected: bool | None = None
    contrasts: int | None = None

    def __post_init__(self) -> None:
        require_within(self.smoothing, "rewards.smoothing", high=1)
        require_within(self.clip, "rewards.clip", low=1e-3)
        require_within(self.nugget, "rewards.nugget", high=1)
        require_count(self.contrasts or 0, "rewards.contrasts", 0, limits.BATCH)


@dataclass(frozen=True)
class CriticSettings:
    """The critic and its target.

    Args:
        hidden: Hidden layers.
        activation: Their activation.
        discount: The paper's gamma.
        trace: The lambda of the bootstrapped return; 0 is the paper's one-step target.
        huber: Errors past it count linearly; null is the plain square.
        target_rate: How fast the deterministic actor's target networks follow.
    """

    hidden: tuple[int, ...] = (128, 128)
    activation: Activation = "silu"
    discount: float | None = None
    trace: float | None = None
    huber: float | None = 3.0
    target_rate: float = 0.1

    def __post_init__(self) -> None:
        check_layers(self.hidden, "critic.hidden", fewest=1)
        for name in ("discount", "trace", "target_rate"):
            require_within(getattr(self, name), f"critic.{name}", high=1)
        require_within(self.huber, "critic.huber", low=1e-3)


@dataclass(frozen=True)
class OptimizerSettings:
    """The optimizers of the posteriors, the critic and the actor.

    Args:
        posterior_lr: Adam's rate for the posteriors.
        muon_lr: Muon's rate for the posteriors' hidden matrices; 0 leaves them to Adam.
        actor_lr: Adam's rate for the actor.
        critic_lr: Adam's rate for the critic.
        decay: The factor on all rates for each of ``iterations``. With null they hold for half the
            run, and then fall linearly to 2%; the posteriors' also halve between iterations 200 and 800.
        beta2: Adam's second moment rate.
        clip: Largest norm of a gradient.
        posterior_steps: Posterior steps on each batch.
        critic_steps: Critic steps on each batch.
        chunk: Trajectories in memory at once in a posterior step; null is the whole batch.
        posterior_draws: Draws from the posterior that join the truth in its loss, weighted by the likelihood.
    """

    posterior_lr: float = 2e-3
    muon_lr: float = 0.012
    actor_lr: float | None = None
    critic_lr: float = 1e-3
    decay: float | None = None
    beta2: float = 0.99
    clip: float | None = 1.0
    posterior_steps: int = 1
    critic_steps: int = 1
    chunk: int | None = None
    posterior_draws: int | None = None

    def __post_init__(self) -> None:
        for name in ("posterior_lr", "muon_lr", "actor_lr", "critic_lr", "clip"):
            require_within(getattr(self, name), f"optimizer.{name}")
        require_within(self.decay, "optimizer.decay", high=1)
        require_within(self.beta2, "optimizer.beta2", high=0.999999)
        require_count(self.posterior_steps, "optimizer.posterior_steps", 1, 1000)
        require_count(self.critic_steps, "optimizer.critic_steps", 1, 1000)
        require_count(self.posterior_draws or 0, "optimizer.posterior_draws", 0, 1000)
        if self.chunk is not None:
            require_count(self.chunk, "optimizer.chunk", 1, limits.BATCH)


@dataclass(frozen=True)
class Settings:
    """All the settings of a run, as ``VsOEDModule`` documents them."""

    goal: Goal = Goal()
    encoder: EncoderSettings = EncoderSettings()
    posterior: PosteriorSettings = PosteriorSettings()
    actor: ActorSettings = ActorSettings()
    critic: CriticSettings = CriticSettings()
    rewards: RewardSettings = RewardSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    iterations: int = 500
    warm_start: float | None = None
    entropy: float | None = None
    auxiliary: float = 0.3
    seed: int = 0
    lost: float | None = None
    fan: float | None = None
    noise_correlation: float | None = None
    detect_hints: bool = True

    def __post_init__(self) -> None:
        adopt_former_fields(self, "")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if dataclasses.is_dataclass(field.default):
                value = as_settings(type(field.default), value, field.name)
            object.__setattr__(self, field.name, plain(value))
        require_count(self.iterations, "iterations", 1, limits.BANK)
        require_within(self.warm_start, "warm_start", high=1)
        require_within(self.lost, "lost", high=0.25)
        require_within(self.noise_correlation, "noise_correlation", high=0.99)
        require_within(self.entropy, "entropy")
        require_within(self.auxiliary, "auxiliary")

    @property
    def standardized(self) -> bool:
        """Whether one network gives the posterior at every stage, in the space where the prior is standard."""
        return self.encoder.kind == "attention" and self.posterior.kind != "bounded-mixture"

    def filled(self, *layers: dict[str, Any]) -> "Settings":
        """With each open setting taken from the first of the nested ``layers`` that has it."""
        return functools.reduce(_filled, map(present_settings, layers), self)


def _filled(group: Any, values: dict[str, Any]) -> Any:
    changes = {}
    for name, value in values.items():
        own = getattr(group, name, ...)
        if own is None and name not in NONE_MEANS_OFF:
            changes[name] = value
        elif dataclasses.is_dataclass(own) and isinstance(value, dict) and name != "goal":  # there, None means 0
            changes[name] = _filled(own, value)
    return dataclasses.replace(group, **changes)
