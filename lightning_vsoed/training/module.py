"""The vsOED algorithm as a LightningModule."""

import copy
import dataclasses
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from .. import __version__, limits
from ..errors import TrainingError, VsOEDWarning, require_count
from ..evaluation.scoring import Scorer, Scores
from ..networks.agent import Follower
from ..networks.belief import Assessment, State
from ..networks.heads import Posteriors
from ..networks.layers import has_bf16, set_bf16
from ..networks.settings import ActorSettings, AgentSpec, EncoderSettings, PosteriorSettings
from ..policy.file import Provenance
from ..policy.policy import Policy
from ..problem.goal import Goal
from ..problem.problem import Problem
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.designer import Designer, Proposal
from ..simulation.simulator import Simulator
from . import checkpoint as checkpoints
from .callbacks import ContrastiveEvaluation, EtaSchedule, ExplorationDecay
from .compiling import fastest
from .learned_rule import LearnedRule, can_learn_rule
from .learners import DeterministicLearner, Learner, StochasticLearner
from .optimizer import GuardedAdam, rate_factor
from .pilot import build_agent, warn_of_double_counting
from .ranks import Ranks
from .record import RunRecord, Stopwatch
from .rewards import critic_targets, floored, rewards_and_utility
from .settings import CriticSettings, OptimizerSettings, RewardSettings, as_settings, require_within
from .settle import settle_noise
from .trainer_limits import require_supported, take_time_limit
from .warm_start import can_warm_start, has_rule, jittered, warm_action

PATIENCE = 10  # iterations in a row with a skipped step, after which the run stops


class VsOEDModule(LightningModule):
    """Trains variational posteriors, a critic and an actor for one problem.

    Each group of settings may also be given as a dict.

    Args:
        problem: The design problem.
        goal: Weights of the information about the model, the parameters and the prediction.
        encoder: How the history is read.
        posterior: The family of the posteriors.
        actor: The network that picks designs.
        critic: The critic and its target.
        rewards: What the critic is told.
        optimizer: The optimizers of the posteriors, the critic and the actor.
        iterations: The length of a run that has no max_time or max_steps, and of an epoch.
        warm_start: Share of the run in which designs come from a warm-start rule: the problem's, or a learned one.
        entropy: Weight of the actor's entropy, which keeps a deterministic one from saturating. It falls to a fifth
            over the run. By default 0.05 for the deterministic actor, and for the stochastic one
            0.02, or more with fewer than 30 experiments.
        auxiliary: Weight of the posteriors that are no part of the goal; 0 leaves them out.
        bf16: Run hidden layers in bfloat16 while training. By default, if the processor has it.
        compile: Use torch.compile. By default, if 15 minutes or more are left and there is a compiler.
        seed: The seed of all random streams.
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
        warm_start: float = 0.25,
        entropy: float | None = None,
        auxiliary: float = 0.3,
        bf16: bool | None = None,
        compile: bool | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        require_count(iterations, "iterations", 1, limits.BANK)
        require_within(warm_start, "warm_start", high=1)
        require_within(entropy, "entropy")
        require_within(auxiliary, "auxiliary")
        self.iterations, self.warm_start, self.seed = iterations, warm_start, seed
        self.use_bf16, self.use_compile = bf16, compile
        self.critic_settings: CriticSettings = as_settings(CriticSettings, critic, "critic")
        self.reward_settings: RewardSettings = as_settings(RewardSettings, rewards, "rewards")
        self.optimizer_settings: OptimizerSettings = as_settings(OptimizerSettings, optimizer, "optimizer")
        encoder, goal = as_settings(EncoderSettings, encoder, "encoder"), as_settings(Goal, goal, "goal")

        self.problem, self.simulator = problem, Simulator(problem)
        self.weights = self.simulator.spec.weights(goal)
        warn_of_double_counting(self.simulator, self.weights)
        # A goal's scale should not change how fast its posteriors learn.
        self.loss_weights = dict.fromkeys(self.simulator.spec.targets() if auxiliary else (), auxiliary)
        self.loss_weights |= {target: weight / max(self.weights.values()) for target, weight in self.weights.items()}
        spec = AgentSpec(
            self.simulator.spec,
            encoder,
            as_settings(PosteriorSettings, posterior, "posterior"),
            as_settings(ActorSettings, actor, "actor"),
            targets=tuple(t for t in self.simulator.spec.targets() if t in self.loss_weights),  # type: ignore[misc]
            every_stage=encoder.kind == "attention" or self.reward_settings.kind == "incremental",
        )
        self.agent = build_agent(self.simulator, spec, seed)
        with seeded(seed, "critic"):
            kind = StochasticLearner if spec.actor.kind == "stochastic" else DeterministicLearner
            self.learner: Learner = kind(self.agent, self.critic_settings)
        with seeded(seed, "rule"):  # built even if unused, so that a resumed run may change its mind
            self.rule = LearnedRule(self.agent) if can_learn_rule(self.agent) else None
        self.entropy = self.learner.entropy if entropy is None else entropy
        given = self.critic_settings.discount
        self.discount = (1.0 if problem.horizon <= 12 else 0.9) if given is None else given

        self.record, self.provenance = RunRecord(), Provenance(Goal(**self.weights), release=__version__, seed=seed)
        self.eta, self.exploration, self.vary_exploration = 1.0, 0.0, False  # the callbacks set these
        self._assess, self._read = fastest(self.agent.belief, wanted=False, seconds_left=0)  # until training starts
        self.stop_signal = 0  # a signal's number, once any rank has had one

    # Algorithm 1 of the paper. The data module has done its first three lines.

    def training_step(self, batches: list[Trajectories], batch_idx: int) -> None:
        posterior_optimizer, critic_optimizer, actor_optimizer, *rule_optimizer = self._set_rates()
        settings, ranks, logs = self.optimizer_settings, self._ranks, []
        entropy = torch.full((), self.entropy * (1 - 0.8 * self.record.progress), device=self.device)
        for batch in batches:
            # Fit the posteriors, and pay each experiment by the new ones.
            for _ in range(settings.posterior_steps):
                ranks.finish_step(posterior_optimizer)
                posterior_loss, assessment = self._posterior_gradient(batch)
                ranks.order_step(posterior_optimizer, posterior_loss)
            with torch.no_grad():
                if assessment is None or settings.posterior_steps > 1:
                    ranks.finish_step(posterior_optimizer)
                    assessment = self.agent.belief.assess(batch)
                rewards, utility = self._rewards(batch, assessment)

            # Fit the critic to its target.
            for _ in range(settings.critic_steps):
                ranks.finish_step(critic_optimizer)
                values, following = self.learner.values(self.agent, assessment.state, batch)
                targets = critic_targets(rewards, following, self.discount, self.critic_settings.trace, self.eta)
                huber = self.critic_settings.huber
                critic_loss = (
                    F.mse_loss(values, targets) if huber is None else F.smooth_l1_loss(values, targets, beta=huber)
                )
                critic_loss.backward()
                ranks.order_step(critic_optimizer, critic_loss)

            # Without a rule from the problem, learn one from the experiments that paid.
            if self.warm and (rule := self._learned_rule):
                rule_loss = rule.loss(self.agent, batch, rewards)
                rule_loss.backward()
                ranks.order_step(rule_optimizer[0], rule_loss)

            # Improve the actor; during the warm start it imitates the rule.
            if self.warm:
                actor_loss = self.learner.imitation_loss(self.agent, assessment.state, batch)
            else:
                if self.learner.CLIMBS_CRITIC:
                    ranks.finish_step(critic_optimizer)
                actor_loss = self.learner.actor_loss(
                    self.agent, assessment.state, batch, targets - values.detach(), entropy
                )
            actor_loss.backward(inputs=actor_optimizer.weights)  # and so none leaks into the critic
            ranks.order_step(actor_optimizer, actor_loss)
            ranks.finish_step(actor_optimizer)
            self.learner.follow(self.agent)
            logs.append(
                torch.stack([utility.mean(), batch.costs.sum(1).mean(), posterior_loss, critic_loss, actor_loss])
            )
        self._finish_iteration(torch.stack(logs).detach().mean(0))

    def _posterior_gradient(self, batch: Trajectories) -> tuple[Tensor, Assessment | None]:
        """The loss, whose gradient the weights then hold, and the assessment if it took one pass."""
        belief, parts = self.agent.belief, batch.split(self.optimizer_settings.chunk or len(batch))
        total, nugget = batch.log_prior.new_zeros(()), self.reward_settings.nugget
        for part in parts:
            assessment = self._assess(belief.features(part.designs, part.observations), belief.truth(part))
            log_q = sum(w * floored(assessment.log_q[t], nugget).mean() for t, w in self.loss_weights.items())
            loss = -log_q * (len(part) / len(batch))
            loss.backward()  # type: ignore[union-attr]
            total = total + loss.detach()  # type: ignore[union-attr]
        return total, assessment if len(parts) == 1 else None

    def _rewards(self, batch: Trajectories, assessment: Assessment) -> tuple[Tensor, Tensor]:
        return rewards_and_utility(self.agent.belief, batch, assessment, self.weights, self.reward_settings)

    def _set_rates(self) -> list[GuardedAdam]:
        settings, record = self.optimizer_settings, self.record
        factor = rate_factor(record.iterations, record.progress, self.iterations, settings.decay)
        optimizers: Any = self.optimizers(use_pl_optimizer=False)
        optimizers[0].set_rates(factor * settings.posterior_lr, factor * settings.muon_lr)
        optimizers[1].set_rates(factor * settings.critic_lr)
        optimizers[2].set_rates(factor * (self.learner.RATE if settings.actor_lr is None else settings.actor_lr))
        if self.rule:
            optimizers[3].set_rates(self.rule.RATE)
        return optimizers

    def _finish_iteration(self, logs: Tensor) -> None:
        """Agree with the other ranks on the clock and on stopping, and log."""
        # Lightning counts wrapped steps. One with no gradients makes global_step count iterations.
        self.optimizers()[2].step()  # type: ignore[index]
        record = self.record
        seconds, signal, skipped, means = self._ranks.agree(
            self._stopwatch.read(), self.stop_signal, self.agent.belief.features, logs
        )
        rate = (record.trajectories - self._logged) / max(seconds - record.seconds, 1e-9)
        self._logged, self.agreed_signal = record.trajectories, signal
        record.add_iteration(seconds, skipped, utility=means[0])
        if signal or record.progress >= 1 or record.failing_iterations >= PATIENCE:
            self.trainer.should_stop = True
        if record.progress >= 1:
            self._settle()
        names = ("train/utility", "train/cost", "loss/posterior", "loss/critic", "loss/actor")
        curves = dict(zip(names, means, strict=True)) | {
            "schedule/eta": self.eta,
            "schedule/exploration": self.exploration,
        }
        curves |= {"train/trajectories_per_second": rate, "train/skipped_steps": float(record.skipped_steps)}
        self.log_dict(curves, batch_size=1)

    # Rollouts

    @property
    def warm(self) -> bool:
        """Whether designs still come from the warm-start rule."""
        ruled = self._learned_rule is not None or (has_rule(self.problem) and can_warm_start(self.agent))
        return ruled and self.record.progress < self.warm_start

    @property
    def _learned_rule(self) -> LearnedRule | None:
        """The rule to learn, if the problem has none and rewards say what each experiment was worth."""
        return self.rule if self.reward_settings.kind == "incremental" and not has_rule(self.problem) else None

    def explorer(self, count: int) -> Designer:
        """The designer of ``count`` training trajectories."""
        warm, rule = self.warm, self._learned_rule.action if self._learned_rule else partial(warm_action, self.problem)
        noise = self.exploration * (2 * torch.rand(count, 1, device=self.device) if self.vary_exploration else 1.0)

        def act(state: State, posteriors: Posteriors | None, past: Tensor) -> Proposal:
            if warm and posteriors is not None:
                # The actor did not draw these. If they are replayed later, their likelihood ratio is 0.
                action = jittered(self.agent, rule(self.agent, posteriors, past))
                log_prob: Tensor | None = action.new_full((count,), 1e4)
            else:
                action, log_prob = self.learner.explore(self.agent, state, past, noise)
            return Proposal(self.agent.decode(action, past), action, log_prob)

        return Follower(self.agent, act, self._read)

    def policy(self) -> Policy:
        """A self-contained copy of the policy as it stands."""
        record = self.record
        spent = {"iterations": record.iterations, "trajectories": record.trajectories, "seconds": record.seconds}
        provenance = dataclasses.replace(self.provenance, curve=list(record.curve), **spent)  # type: ignore[arg-type]
        return Policy(copy.deepcopy(self.agent), provenance)

    def _settle(self) -> None:
        """Choose a stochastic actor's deployed noise, on up to 5% more trajectories."""
        if self.agent.spec.actor.kind == "stochastic":
            set_bf16(self, False)

            def utility(batch: Trajectories) -> Tensor:
                return self._rewards(batch, self.agent.belief.assess(batch))[1]

            self.record.trajectories += settle_noise(
                self.agent, self.simulator, utility, self.record.trajectories // 20, self.seed
            )

    # Scores

    def start_scoring(self, contrasts: int | None) -> None:
        set_bf16(self, False)
        self._scorer = Scorer(self.simulator, self.weights, self.agent.belief.stages, contrasts, device=self.device)

    def validation_step(self, batch: tuple[int, Trajectories], batch_idx: int) -> None:
        self._scorer.update(self.agent.belief, batch[1], (self.seed, batch[0]))

    test_step = validation_step

    def finish_scoring(self) -> Scores:
        """The scores of all ranks' batches."""
        set_bf16(self, self._bf16 and self.trainer.state.fn == "fit")
        return self._scorer.compute()

    # Lightning's hooks

    def configure_callbacks(self) -> list[Callback]:
        require_supported(self.trainer)  # Lightning's own checks come next, and could not name the mend
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        kinds: tuple[Any, ...] = (EtaSchedule, ExplorationDecay, ContrastiveEvaluation)
        return [kind() for kind in kinds if not any(isinstance(callback, kind) for callback in present)]

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        trainer.strategy.checkpoint_io = checkpoints.SafeCheckpointIO()
        self._max_seconds = take_time_limit(trainer) if stage == "fit" else None
        self._bf16 = has_bf16(trainer.strategy.root_device) if self.use_bf16 is None else self.use_bf16
        self.agreed_signal = 0

    def configure_optimizers(self) -> list[GuardedAdam]:
        settings = self.optimizer_settings
        posterior = GuardedAdam(self.agent.belief, settings.beta2, settings.muon_lr > 0, self._bf16)
        others = (self.learner.critic, self.agent.actor, self.rule)
        return [posterior, *(GuardedAdam(network, settings.beta2) for network in others if network is not None)]

    def take_budget(self) -> None:
        self.record.take_budget(self.trainer, self._max_seconds, self.iterations)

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
        self._ranks = Ranks(self.optimizer_settings.clip, trainer.world_size, self.device)
        self._logged = record.trajectories
        set_bf16(self, self._bf16)
        seconds_left = (record.max_seconds or 0) - record.seconds
        self._assess, self._read = fastest(self.agent.belief, self.use_compile, seconds_left)

    def on_train_end(self) -> None:
        if self.record.failing_iterations >= PATIENCE:
            raise TrainingError(
                f"A loss or gradient was not finite in {PATIENCE} iterations in a row, so training stopped at "
                f"iteration {self.record.iterations}. Those steps were skipped, so the weights are still good. "
                "Lower the learning rates, or look for extreme values in the simulator and the cost."
            )

    def _fixed_settings(self) -> dict[str, Any]:
        return checkpoints.fixed_settings(self.agent.spec, self.critic_settings, self.optimizer_settings)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.stamp(self.record, self._fixed_settings())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.migrate(checkpoint, self.state_dict())
        self.record = checkpoints.read_record(checkpoint, self._fixed_settings())
        for state in checkpoint.get("optimizer_states", ()):
            for group in state["param_groups"]:
                group["betas"] = (0.9, self.optimizer_settings.beta2)
