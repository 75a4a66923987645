"""Algorithm 1 of the paper, a method for each of its steps."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..networks.agent import Follower
from ..networks.belief import Assessment, State
from ..networks.heads import Posteriors
from ..networks.layers import float32_weights
from ..networks.settings import DetectedHints, GridSpec
from ..problem.trajectories import Trajectories
from ..seeding import seeded
from ..simulation.designer import Designer, Proposal
from ..simulation.simulator import Simulator
from .compiling import fastest
from .contrastive_reward import ContrastiveReward
from .deployment import select_noise
from .expected_reward import ExpectedGainReward
from .learned_rule import LearnedRule, can_learn_rule
from .learners import DeterministicLearner, Learner, StochasticLearner
from .likelihood_use import LikelihoodUse
from .optimizer import GuardedAdam, posterior_rate_factor, rate_factor
from .pilot import build_agent, warn_of_double_counting
from .rewards import critic_targets, floored, rewards_and_utility
from .reweighting import ReweightedDraws
from .settings import Settings
from .steps import Steps
from .warm_start import can_warm_start, has_place_rule, has_rule, jittered, protocol_action, warm_action

CURVES = ("train/utility", "train/cost", "loss/posterior", "loss/critic", "loss/actor")


class VsOED:
    """The networks of one run and their updates. Whoever drives it sets ``progress``, from 0 to 1."""

    def __init__(
        self,
        simulator: Simulator,
        settings: Settings,
        grid: GridSpec | None = None,
        detected: tuple[DetectedHints, ...] | None = None,
    ) -> None:
        self.simulator = simulator
        self.weights = simulator.spec.weights(settings.goal)
        warn_of_double_counting(simulator, self.weights)
        # A goal's scale should not change how fast its posteriors learn.
        self.loss_weights = dict.fromkeys(simulator.spec.targets() if settings.auxiliary else (), settings.auxiliary)
        self.loss_weights |= {target: weight / max(self.weights.values()) for target, weight in self.weights.items()}
        targets = tuple(target for target in simulator.spec.targets() if target in self.loss_weights)
        use = LikelihoodUse(simulator, settings)
        self.agent, settings, self.recipe = build_agent(use, settings, targets, grid, detected)
        self._has_rule = has_rule(simulator.problem) or has_place_rule(self.agent.spec.detected)
        self.settings: Any = settings  # no setting is None any more, which its type cannot say
        with seeded(settings.seed, "critic"), float32_weights():
            self.learner: Learner = (
                StochasticLearner(self.agent, settings.critic, settings.noise_correlation or 0.0)
                if settings.actor.kind == "stochastic"
                else DeterministicLearner(self.agent, settings.critic)
            )
        with seeded(settings.seed, "rule"), float32_weights():  # even if unused: a resumed run may turn it on
            self.rule = LearnedRule(self.agent) if can_learn_rule(self.agent) else None
        expected, contrasts = settings.rewards.expected, settings.rewards.contrasts
        self.expected = ExpectedGainReward(use.likelihood, self.agent.belief.wanted[0]) if expected else None
        self.contrastive = ContrastiveReward(use.likelihood, contrasts) if contrasts else None
        draws = settings.optimizer.posterior_draws
        self.reweighted = ReweightedDraws(use.likelihood, self.agent.belief.wanted[0], draws) if draws else None

        self.progress, self.eta, self.exploration, self.vary_exploration = 0.0, 1.0, 0.0, False
        self.start: Tensor | None = None  # designs [horizon, design] that the warm start follows in place of a rule
        self.steps = Steps(settings.optimizer.clip)
        self._curves: dict[str, list[Tensor]] = {name: [] for name in CURVES}
        self.compile(wanted=False, seconds_left=0)

    def make_optimizers(self, bf16: bool = False) -> list[GuardedAdam]:
        """For the posteriors, the critic and the actor. The learned rule's weights go with the actor's."""
        settings = self.settings.optimizer
        self.posterior_optimizer = GuardedAdam(self.agent.belief, settings.beta2, settings.muon_lr > 0, bf16)
        self.critic_optimizer = GuardedAdam(self.learner.critic, settings.beta2)
        self.actor_optimizer = GuardedAdam(self.agent.actor, settings.beta2, extra=self.rule)
        return [self.posterior_optimizer, self.critic_optimizer, self.actor_optimizer]

    def compile(self, wanted: bool | None, seconds_left: float) -> None:
        self._assess, self._read = fastest(self.agent.belief, wanted, seconds_left)

    def set_rates(self, iteration: int) -> None:
        settings = self.settings.optimizer
        factor = rate_factor(iteration, self.progress, self.settings.iterations, settings.decay)
        posterior = factor * posterior_rate_factor(iteration, settings.decay)
        self.posterior_optimizer.set_rates(posterior * settings.posterior_lr, posterior * settings.muon_lr)
        self.critic_optimizer.set_rates(factor * settings.critic_lr)
        self.actor_optimizer.set_rates(factor * settings.actor_lr, extra=LearnedRule.RATE if self.warm else 0.0)

    # Rollouts

    @property
    def warm(self) -> bool:
        """Whether designs still come from the warm-start rule."""
        ruled = self._learned_rule is not None or (self._has_rule and can_warm_start(self.agent))
        return (ruled or self.start is not None) and self.progress < self.settings.warm_start

    @property
    def _learned_rule(self) -> LearnedRule | None:
        """The rule to learn, if the problem has none and rewards say what each experiment was worth."""
        incremental = self.settings.rewards.kind == "incremental"
        return self.rule if incremental and self.start is None and not self._has_rule else None

    def roll_out(self, count: int, start: int = 0) -> Trajectories:
        """Training trajectories, from row ``start`` of any banks. Some lose readings, as real runs can."""
        lost: Tensor | float = 0.0
        if self.settings.lost:
            # An affected trajectory loses a quarter of its readings on average, so four times as many are affected.
            chance, share = torch.rand(2, count, device=self.agent.reach.device)
            lost = (chance < 4 * self.settings.lost) * share / 2
        batch = self.simulator.roll_out(self.explorer(count), count, "train", start, self.agent.reach.device, lost)
        self.agent.belief.features.note_range(batch.observations)
        return batch

    def explorer(self, count: int) -> Designer:
        """The designer of ``count`` training trajectories."""
        agent, warm = self.agent, self.warm
        self.learner.start_rollout(agent)
        spread = 2 * agent.reach.new_empty(count, 1).uniform_() if self.vary_exploration else 1.0

        def act(state: State, posteriors: Posteriors | None, past: Tensor) -> Proposal:
            if warm:
                # The actor did not draw these. If they are replayed later, their likelihood ratio is 0.
                action = self._warm_action(posteriors, past)
                log_prob: Tensor | None = action.new_full((count,), 1e4)
            else:
                action, log_prob = self.learner.explore(agent, state, past, self.exploration * spread)
            return Proposal(agent.decode(action, past), action, log_prob)

        return Follower(agent, act, self._read)

    def _warm_action(self, posteriors: Posteriors | None, past: Tensor) -> Tensor:
        if self.start is not None:
            return protocol_action(self.agent, self.start, past)
        assert posteriors is not None  # a rule is used only with a posterior at every stage
        rule = self._learned_rule.action if self._learned_rule else partial(warm_action, self.simulator.problem)
        return jittered(self.agent, rule(self.agent, posteriors, past))

    # The update

    def fit_posteriors(self, batch: Trajectories) -> Assessment:
        """Raise the log posterior of the truth. Returns the batch's log posteriors and states."""
        repeats = self.settings.optimizer.posterior_steps
        for _ in range(repeats):
            self.steps.finish(self.posterior_optimizer)
            loss, assessment = self.posterior_gradient(batch)
            self.steps.order(self.posterior_optimizer, loss)
        self._note("loss/posterior", loss)
        if assessment is None or repeats > 1:
            self.steps.finish(self.posterior_optimizer)
            with torch.no_grad():
                return self.agent.belief.assess(batch)
        return assessment

    def posterior_gradient(self, batch: Trajectories) -> tuple[Tensor, Assessment | None]:
        """The loss, whose gradient the weights then hold, and the assessment if it took one pass."""
        belief, parts = self.agent.belief, batch.split(self.settings.optimizer.chunk or len(batch))
        total, nugget = batch.log_prior.new_zeros(()), self.settings.rewards.nugget
        for part in parts:
            assessment = self._assess(belief.features(part.history()), belief.truth(part))
            fitted = dict(assessment.log_q)
            if self.reweighted:
                fitted["parameters"] = self.reweighted.log_q(assessment.posteriors, part)
            log_q = torch.stack([w * floored(fitted[t], nugget) for t, w in self.loss_weights.items()]).sum(0)
            loss = -(log_q * self._stage_weights(log_q)).mean() * (len(part) / len(batch))
            loss.backward()
            total = total + loss.detach()
        return total, assessment if len(parts) == 1 else None

    def _stage_weights(self, log_q: Tensor) -> Tensor | float:
        """The stages share one encoder and only the last is scored, so late ones count more as a run goes on."""
        if self.settings.encoder.kind != "attention":
            return 1.0
        weights = 1 + 10 * self.progress * torch.linspace(0, 1, log_q.shape[1], device=log_q.device).float() ** 4
        return weights / weights.mean()

    @torch.no_grad()
    def rewards(self, batch: Trajectories, assessment: Assessment) -> Tensor:
        """The reward of each experiment, ``[batch, horizon]``."""
        rewards, utility = self._rewards_and_utility(batch, assessment)
        self._note("train/utility", utility.mean())
        self._note("train/cost", batch.costs.sum(1).mean())
        if self.warm:  # a learned rule needs rewards that depend on the truth
            return rewards
        if self.expected:
            gains = self.expected.gains(assessment.posteriors, batch) * ~batch.observations.isnan().all(-1)
            rewards = (gains - batch.costs).where(gains.isfinite(), rewards)
        elif self.contrastive:
            gains = self.contrastive.gains(batch)
            rewards = rewards.lerp(gains - batch.costs, self.contrastive.share(gains))
        return rewards

    def fit_critic(self, batch: Trajectories, state: State, rewards: Tensor) -> Tensor:
        """Move the critic toward its targets. Returns the advantage of each action."""
        settings, slow = self.settings.critic, self.learner.target_values(self.agent, state)
        for _ in range(self.settings.optimizer.critic_steps):
            self.steps.finish(self.critic_optimizer)
            values = self.learner.values(state, batch)
            following = values.detach() if slow is None else slow
            targets = critic_targets(rewards, following, settings.discount, settings.trace, self.eta)
            huber = settings.huber
            loss = F.mse_loss(values, targets) if huber is None else F.smooth_l1_loss(values, targets, beta=huber)
            loss.backward()
            self.steps.order(self.critic_optimizer, loss)
        self._note("loss/critic", loss)
        return targets - values.detach()

    def improve_actor(self, batch: Trajectories, state: State, rewards: Tensor, advantage: Tensor) -> None:
        """In the warm start the actor imitates the rule, and a learned rule learns from the best rewarded actions."""
        if self.warm:
            loss = self.learner.imitation_loss(self.agent, state, batch)
        else:
            if self.learner.DIFFERENTIATES_CRITIC:
                self.steps.finish(self.critic_optimizer)
            entropy = self.settings.entropy * (1 - 0.8 * self.progress)
            loss = self.learner.actor_loss(self.agent, state, batch, advantage, entropy)
        self._note("loss/actor", loss)
        if self.warm and (rule := self._learned_rule):
            loss = loss + rule.loss(self.agent, batch, rewards)
        loss.backward(inputs=self.actor_optimizer.weights)  # so that the critic's weights get no gradient from it
        self.steps.order(self.actor_optimizer, loss)
        self.steps.finish(self.actor_optimizer)

    def move_targets(self) -> None:
        self.learner.move_targets(self.agent)

    def take_curves(self) -> Tensor:
        """The mean of each of ``CURVES`` since the last call, and then the number of steps skipped."""
        means = torch.stack([torch.stack(values).mean() for values in self._curves.values()])
        self._curves = {name: [] for name in CURVES}
        return torch.cat([means, self.steps.take_skipped()])

    def choose_deployed_noise(self, budget: int) -> int:
        """Choose a stochastic actor's deployed noise. Returns the trajectories used, ``budget`` at most."""
        if self.agent.spec.actor.kind != "stochastic":
            return 0
        contrasts = self.contrastive
        if contrasts:
            with seeded(self.settings.seed, "share"):
                trial = self.simulator.roll_out(Follower(self.agent), 64, "train", 0, self.agent.reach.device)
                contrasts = contrasts if contrasts.share(contrasts.gains(trial)) > 0.5 else None
        utility = partial(self._low_variance_utility, contrasts)
        return select_noise(
            self.agent, self.simulator, utility, budget, self.settings.seed, self.settings.noise_correlation > 0
        )

    def _low_variance_utility(self, contrasts: ContrastiveReward | None, batch: Trajectories) -> Tensor:
        """The utility up to a constant, ``[batch]``, in the form with the least noise."""
        if contrasts:
            return (contrasts.gains(batch) - batch.costs).sum(1)
        assessment = self.agent.belief.assess(batch)
        if self.expected and self.agent.spec.grid:  # with a near-exact posterior, the gains sum to the information
            return (self.expected.gains(assessment.posteriors, batch) - batch.costs).sum(1)
        surplus = sum(
            w * (assessment.negative_entropy[t] - assessment.log_q[t])[:, -1] for t, w in self.weights.items()
        )
        return self._rewards_and_utility(batch, assessment)[1] + self.settings.rewards.smoothing * surplus

    def _rewards_and_utility(self, batch: Trajectories, assessment: Assessment) -> tuple[Tensor, Tensor]:
        return rewards_and_utility(self.agent.belief, batch, assessment, self.weights, self.settings.rewards)

    def _note(self, curve: str, value: Tensor) -> None:
        self._curves[curve].append(value.detach())
