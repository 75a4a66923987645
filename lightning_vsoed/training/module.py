"""The vsOED algorithm as a LightningModule."""

import copy
import dataclasses
import json
from typing import IO, Any, Self

import msgspec
import torch
from lightning.pytorch import Callback
from lightning.pytorch.core.saving import load_hparams_from_yaml
from lightning.pytorch.utilities import rank_zero_warn

from .. import __version__
from ..advisors.file import Provenance
from ..advisors.policy import Policy
from ..algorithm.detection import describe_hints
from ..algorithm.optimizer import GuardedAdam
from ..algorithm.recipes import describe
from ..algorithm.settings import CriticSettings, OptimizerSettings, RewardSettings, Settings
from ..algorithm.vsoed import CURVES, VsOED
from ..aliases import stored_settings
from ..errors import InputError, TrainingError, VsOEDWarning, require
from ..evaluation.scoring import Scores
from ..files import StrPath
from ..networks.layers import has_bf16, set_bf16
from ..networks.settings import ActorSettings, DetectedHints, EncoderSettings, GridSpec, PosteriorSettings
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..settings import plain
from ..simulation.devices import place_simulator
from ..simulation.problem_fingerprint import measured_fingerprint, problem_changes
from ..simulation.simulator import Simulator
from . import checkpoint as checkpoints
from .callbacks import ContrastiveEvaluation, EtaSchedule, ExplorationDecay
from .epoch_score import EpochScore
from .prediction import named_rollouts
from .ranks import Ranks
from .record import RunRecord, Stopwatch
from .trainer_limits import require_supported, take_time_limit
from .workers import SpawnableModule

PATIENCE = 10  # iterations in a row with a skipped step, after which the run stops


class VsOEDModule(SpawnableModule):
    """Trains variational posteriors, a critic and an actor for one problem.

    Each group of settings may also be given as a dict. What is left at ``None`` is chosen by the problem's recipe.

    Args:
        problem: The design problem.
        goal: Weights of the information about the model, the parameters and the prediction.
        encoder: How the history is read.
        posterior: The family of the posteriors.
        actor: The network that picks designs.
        critic: The critic and its target.
        rewards: The rewards that the critic learns from.
        optimizer: The optimizers of the posteriors, the critic and the actor.
        iterations: The length of a run that has no max_time or max_steps, and of an epoch.
        warm_start: Share of the run in which designs come from a warm-start rule: the problem's, or a learned one.
        entropy: Weight of the actor's entropy, which keeps a deterministic one from saturating.
        auxiliary: Weight of the posteriors that are no part of the goal; 0 leaves them out.
        bf16: Run hidden layers in bfloat16 while training. By default, if the processor has it.
        compile: Use torch.compile. By default, with a compiler, 15 minutes or more, and no grid or transitions.
        seed: The seed of all random streams.
        lost: Share of the readings that training drops, so that the policy can take failed runs.
        fan: The former name of noise_correlation.
        noise_correlation: Correlation of a stochastic actor's exploration noise with its fixed, deployed noise.
        detect_hints: Test the likelihood for exchangeable parameters and for places, where the problem declares none.
    """

    _ranks: Ranks
    _logged: int  # trajectories at the end of the last iteration

    def __init__(
        self,
        problem: Problem,
        goal: Goal = Goal(),
        encoder: EncoderSettings = EncoderSettings(),
        posterior: PosteriorSettings = PosteriorSettings(),
        actor: ActorSettings = ActorSettings(),
        critic: CriticSettings = CriticSettings(),
        rewards: RewardSettings = RewardSettings(),
        optimizer: OptimizerSettings = OptimizerSettings(),
        iterations: int = 500,
        warm_start: float | None = None,
        entropy: float | None = None,
        auxiliary: float = 0.3,
        bf16: bool | None = None,
        compile: bool | None = None,
        seed: int = 0,
        lost: float | None = None,
        fan: float | None = None,
        noise_correlation: float | None = None,
        detect_hints: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        groups = goal, encoder, posterior, actor, critic, rewards, optimizer
        self._given = Settings(
            *groups, iterations, warm_start, entropy, auxiliary, seed, lost, fan, noise_correlation, detect_hints
        )
        self.iterations, self.seed, self.use_bf16, self.use_compile = plain((iterations, seed, bf16, compile))
        self.problem, self.simulator, self.record = problem, Simulator(problem), RunRecord()
        self.weights = self.simulator.spec.weights(self._given.goal)
        self.provenance = Provenance(Goal(**self.weights), release=__version__, seed=self.seed)
        self.provenance.fingerprint = measured_fingerprint(self.simulator)
        self.build(self._given)

    def build(
        self, settings: Settings, grid: GridSpec | None = None, detected: tuple[DetectedHints, ...] | None = None
    ) -> None:
        """Make the networks anew, with the ``grid`` and the ``detected`` hints of an earlier run if they are given."""
        self.algorithm = VsOED(self.simulator, settings, grid, detected)
        # As submodules, the networks move, are shared and are saved with this module.
        self.agent, self.learner, self.rule = self.algorithm.agent, self.algorithm.learner, self.algorithm.rule
        self.settings: Settings = self.algorithm.settings
        self.provenance.settings = stored_settings(json.loads(msgspec.json.encode(self.settings)))

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: StrPath | IO[bytes],
        map_location: Any = None,
        hparams_file: StrPath | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Give ``problem=``; the settings are the checkpoint's unless given too. It is always read as plain data."""
        require("problem" in kwargs, "A checkpoint holds no code, so give load_from_checkpoint the problem=.")
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        given = (load_hparams_from_yaml(str(hparams_file)) if hparams_file else {}) | kwargs
        module = cls(**checkpoints.module_arguments(checkpoint, given))
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    def training_step(self, batches: list[Trajectories], batch_idx: int) -> None:
        """Algorithm 1 of the paper. The data module has done its first three lines: the rollouts."""
        vsoed = self.algorithm
        with seeded(self.seed, "update", self.global_rank, self.global_step):  # rewards may draw from the posterior
            for batch in batches:
                assessment = vsoed.fit_posteriors(batch)
                rewards = vsoed.rewards(batch, assessment)
                advantage = vsoed.fit_critic(batch, assessment.state, rewards)
                vsoed.improve_actor(batch, assessment.state, rewards, advantage)
                vsoed.move_targets()
        self._finish_iteration()

    def _finish_iteration(self) -> None:
        """Agree with the other ranks on the clock and on stopping, and log."""
        # global_step counts the steps of Lightning's wrapped optimizers. One empty step makes it count iterations.
        self.optimizers()[2].step()  # type: ignore[index]
        record, vsoed = self.record, self.algorithm
        seconds, signal, (*means, skipped) = self._ranks.agree(
            self._stopwatch.read(), self.stop_signal, self.agent.belief.features, vsoed.take_curves()
        )
        rate = (record.trajectories - self._logged) / max(seconds - record.seconds, 1e-9)
        self._logged, self.agreed_signal = record.trajectories, signal
        record.add_iteration(seconds, round(skipped), utility=means[0])
        vsoed.progress = record.progress
        vsoed.set_rates(record.iterations)  # now, since LearningRateMonitor reads them before the next step
        if signal or record.progress >= 1 or record.failing_iterations >= PATIENCE:
            self.trainer.should_stop = True
        if record.progress >= 1:
            set_bf16(self, False)
            record.trajectories += vsoed.choose_deployed_noise(record.trajectories // 20)
        curves = dict(zip(CURVES, means, strict=True))
        curves |= {"schedule/eta": vsoed.eta, "schedule/exploration": vsoed.exploration}
        curves |= {"train/trajectories_per_second": rate, "train/skipped_steps": float(record.skipped_steps)}
        self.log_dict(curves, batch_size=1)

    def describe_recipe(self) -> str:
        """Which recipe runs, why, with what, and which hints were detected."""
        hints = describe_hints(self.agent.spec)
        return describe(self.algorithm.recipe, self.settings) + (f"; detected {hints}" if hints else "")

    def policy(self) -> Policy:
        """A self-contained copy of the policy as it stands."""
        record = self.record
        spent = {"iterations": record.iterations, "trajectories": record.trajectories, "seconds": record.seconds}
        provenance = dataclasses.replace(self.provenance, curve=list(record.curve), **spent)  # type: ignore[arg-type]
        return Policy(copy.deepcopy(self.agent), provenance).with_predictive_check(self.simulator)

    # Scores

    def start_scoring(self, contrasts: int | None, adaptive: bool = False) -> None:
        set_bf16(self, False)
        # During training, a second bound after every epoch would take too much of the budget.
        self._score = EpochScore(self, contrasts, adaptive, beside=self.trainer.state.fn != "fit")

    def validation_step(self, batch: tuple[int, Trajectories], batch_idx: int) -> None:
        self._score.update(*batch)

    test_step = validation_step

    def predict_step(self, batch: tuple[int, Trajectories], batch_idx: int) -> dict[str, Any]:
        """Fresh rollouts of the policy as it is deployed, by name and on the CPU."""
        return named_rollouts(self.simulator, batch[1].to("cpu"))

    def finish_scoring(self) -> Scores:
        """The scores of all ranks' batches."""
        set_bf16(self, self._bf16 and self.trainer.state.fn == "fit")
        return self._score.compute()

    # Lightning's hooks

    def configure_callbacks(self) -> list[Callback]:
        require_supported(self.trainer)  # Lightning's own checks come next, and could not name the mend
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        kinds: tuple[Any, ...] = (EtaSchedule, ExplorationDecay, ContrastiveEvaluation)
        return [kind() for kind in kinds if not any(isinstance(callback, kind) for callback in present)]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        trainer = self.trainer
        if checkpoints.users_plugin(trainer) is None:
            trainer.strategy.checkpoint_io = checkpoints.SafeCheckpointIO()
        place_simulator(self.simulator, trainer.strategy.root_device)
        self._max_seconds = take_time_limit(trainer) if stage == "fit" else None
        self._bf16 = has_bf16(trainer.strategy.root_device) if self.use_bf16 is None else self.use_bf16
        set_bf16(self, False)

    def configure_optimizers(self) -> list[GuardedAdam]:
        return self.algorithm.make_optimizers(self._bf16)

    def take_budget(self) -> None:
        self.record.take_budget(self.trainer, self._max_seconds, self.iterations)
        self.algorithm.progress = self.record.progress

    def on_fit_start(self) -> None:
        self._stopwatch = Stopwatch(self.record.seconds)

    def on_train_start(self) -> None:
        record, trainer = self.record, self.trainer
        self.take_budget()
        if record.iterations and record.ranks != trainer.world_size:
            rank_zero_warn(
                f"The checkpoint is from {record.ranks} rank(s) and this run has {trainer.world_size}: "
                "it goes on, but not as the unbroken run would have.",
                category=VsOEDWarning,
            )
        record.ranks, record.failing_iterations = trainer.world_size, 0
        trainer.should_stop = record.progress >= 1
        self._ranks = Ranks(trainer.world_size)
        self.algorithm.steps.average = self._ranks.mean if trainer.world_size > 1 else None
        self.algorithm.set_rates(record.iterations)
        self._logged = record.trajectories
        set_bf16(self, self._bf16)
        self.algorithm.compile(self.use_compile, seconds_left=(record.max_seconds or 0) - record.seconds)

    def on_train_end(self) -> None:
        if self.record.failing_iterations >= PATIENCE:
            raise TrainingError(
                f"A loss or gradient was not finite in {PATIENCE} iterations in a row, so training stopped at "
                f"iteration {self.record.iterations}. Those steps were skipped, so the weights are still good. "
                "Lower the learning rates, or look for extreme values in the simulator and the cost."
            )

    def _fixed_settings(self) -> dict[str, Any]:
        return checkpoints.fixed_settings(self.agent.spec, self.settings.critic, self.settings.optimizer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = self.provenance.settings | {"bf16": self.use_bf16, "compile": self.use_compile}
        checkpoint[checkpoints.KEY] = checkpoints.stamp(self.record, self._fixed_settings(), arguments)
        checkpoint[checkpoints.KEY]["fingerprint"] = self.provenance.fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.require_ours(checkpoint, "This file")  # a plugin of the user's may have read it
        choices, grid, detected = checkpoints.choices(checkpoint)
        settings = self._given.filled(choices)
        built = self.settings, self.agent.spec.grid, self.agent.spec.detected
        if (settings.filled(self.provenance.settings), grid, detected) != built:
            self.build(settings, grid, detected)  # the run keeps what was chosen for it
        checkpoints.migrate(checkpoint, self.state_dict())
        self.record = checkpoints.read_record(checkpoint, self._fixed_settings())
        for change in problem_changes(checkpoint[checkpoints.KEY].get("fingerprint", {}), self.provenance.fingerprint):
            raise InputError(f"This problem is not the checkpoint's: {change.text}. Restore it, or start a new run.")
        for state in checkpoint.get("optimizer_states", ()):
            for group in state["param_groups"]:
                group["betas"] = (0.9, self.settings.optimizer.beta2)
