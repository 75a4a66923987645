"""How each kind of actor explores and improves, and what its critic estimates."""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from ..aliases import keep_stored_tensor_names
from ..networks.actions import ActionMixture, Pools
from ..networks.actors import Critic, DeterministicActor, StochasticActor
from ..networks.agent import Agent
from ..networks.belief import State
from ..problem.trajectories import Trajectories
from .settings import CriticSettings

POOL = 512  # rows of a large table of candidates that are on offer in one rollout
# Times the entropy weight. With less, the actor leaves its fixed offsets for designs that the posterior fits best.
OFFSET_PULL = 10.0
CLIP_RANGE = (0.8, 1.2)  # of the likelihood ratio, as in PPO (Schulman and others, 2017)


class Learner(nn.Module):
    """The critic and the target networks that go with an agent's actor."""

    DIFFERENTIATES_CRITIC = False  # whether the actor's loss runs through the critic
    critic: Critic

    def start_rollout(self, agent: Agent) -> None:
        """Draw what holds for a rollout, and for the updates after it."""

    def explore(self, agent: Agent, state: State, past: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor | None]:
        """An action to train on, and its log probability if the actor has one."""
        raise NotImplementedError

    def values(self, state: State, batch: Trajectories) -> Tensor:
        """The critic's estimates for the batch."""
        raise NotImplementedError

    def target_values(self, agent: Agent, state: State) -> Tensor | None:
        """The states' values by the target networks. Without those, the critic bootstraps from itself."""
        return None

    def actor_loss(self, agent: Agent, state: State, batch: Trajectories, advantage: Tensor, entropy: float) -> Tensor:
        raise NotImplementedError

    def imitation_loss(self, agent: Agent, state: State, batch: Trajectories) -> Tensor:
        raise NotImplementedError

    def move_targets(self, agent: Agent) -> None:
        """Move the target networks towards the live ones."""


class DeterministicLearner(Learner):
    """The paper's: the actor climbs the gradient of a Q critic, whose targets come from slow copies."""

    DIFFERENTIATES_CRITIC = True

    def __init__(self, agent: Agent, settings: CriticSettings) -> None:
        super().__init__()
        assert isinstance(agent.actor, DeterministicActor)
        self.rate = settings.target_rate
        self.critic = Critic(agent.belief, agent.space.action_size, settings.hidden, settings.activation)
        self.target_actor = copy.deepcopy(agent.actor).requires_grad_(False)
        self.target_critic = copy.deepcopy(self.critic).requires_grad_(False)
        keep_stored_tensor_names(self)

    def explore(self, agent: Agent, state: State, past: Tensor, noise: Tensor | float) -> tuple[Tensor, None]:
        action = agent.actor(state, agent.reach)[:, 0]
        return (action + 2 * agent.reach * noise * torch.randn_like(action)).clamp(-agent.reach, agent.reach), None

    def values(self, state: State, batch: Trajectories) -> Tensor:
        return self.critic(state, batch.actions)

    @torch.no_grad()
    def target_values(self, agent: Agent, state: State) -> Tensor:
        return self.target_critic(state, self.target_actor(state, agent.reach))

    def actor_loss(self, agent: Agent, state: State, batch: Trajectories, advantage: Tensor, entropy: float) -> Tensor:
        assert isinstance(agent.actor, DeterministicActor)
        action, logits = agent.actor.with_logits(state, agent.reach)
        # The log slope of the output's sigmoid stands in for an entropy. It keeps the sigmoid from saturating.
        slope = (1.0001 - (2 * logits.sigmoid() - 1).square()).log()
        if agent.actor.fixed_offsets is not None:
            slope = slope * torch.where(agent.actor.fixed_offsets.any(0), OFFSET_PULL, 1.0)
        return -self.critic(state, action).mean() - entropy * slope.sum(-1).mean()

    def imitation_loss(self, agent: Agent, state: State, batch: Trajectories) -> Tensor:
        return F.smooth_l1_loss(agent.actor(state, agent.reach), batch.actions, beta=0.1)

    @torch.no_grad()
    def move_targets(self, agent: Agent) -> None:
        targets = [*self.target_actor.parameters(), *self.target_critic.parameters()]
        get_ema_multi_avg_fn(1 - self.rate)(targets, [*agent.actor.parameters(), *self.critic.parameters()], None)


class StochasticLearner(Learner):
    """The clipped likelihood-ratio gradient, with a state-value critic.

    Its exploration noise has the given ``correlation`` with the agent's fixed table of noise.
    """

    def __init__(self, agent: Agent, settings: CriticSettings, correlation: float = 0.0) -> None:
        super().__init__()
        assert isinstance(agent.actor, StochasticActor)
        self.correlation = correlation
        self.pools: Pools = {}
        self.critic = Critic(agent.belief, 0, settings.hidden, settings.activation)

    def start_rollout(self, agent: Agent) -> None:
        """Offer a random pool of a large table's rows. The actor scores rows by their columns, so it generalises."""
        size = max(POOL, 4 * agent.belief.horizon)
        self.pools = {
            part.actions.start: torch.randperm(len(table.values))[:size].sort().values.to(agent.reach.device)
            for part, table in agent.space.tables
            if len(table.values) > 2 * size
        }

    def explore(self, agent: Agent, state: State, past: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        mixture = self._mixture(agent, state, agent.space.allowed(past)[:, None], self.correlation)
        action = mixture.draw(agent.noise.new_empty(len(past), 1, agent.noise.shape[1]).uniform_().clamp(min=1e-7))
        return action[:, 0], mixture.log_prob(action)[:, 0]

    def values(self, state: State, batch: Trajectories) -> Tensor:
        return self.critic(state)

    def actor_loss(self, agent: Agent, state: State, batch: Trajectories, advantage: Tensor, entropy: float) -> Tensor:
        mixture = self._mixture(agent, state, agent.space.allowed_by_stage(batch.designs), self.correlation)
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        ratio = (mixture.log_prob(batch.actions) - batch.log_policy).clamp(max=3).exp()
        gain = torch.minimum(ratio * advantage, ratio.clamp(*CLIP_RANGE) * advantage).mean()
        # Actions are clipped at the reach, so a mean far beyond it would get no gradient without this penalty.
        overshoot = F.relu(mixture.mean.abs() - 1.1 * agent.reach).square().mean()
        return -gain - entropy * mixture.entropy().mean() + 0.1 * overshoot

    def imitation_loss(self, agent: Agent, state: State, batch: Trajectories) -> Tensor:
        mixture = self._mixture(agent, state, agent.space.allowed_by_stage(batch.designs), correlation=0.0)
        return -mixture.log_prob(batch.actions).mean()

    def _mixture(self, agent: Agent, state: State, allowed: Tensor, correlation: float) -> ActionMixture:
        mixture = agent.actor(state, agent.reach, allowed, self.pools)
        return mixture.given(agent.noise[state.stage], correlation) if correlation else mixture
