"""Belief and actor together: all the weights that a policy deploys."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..aliases import keep_stored_tensor_names
from ..design.following import next_row
from ..problem.trajectories import History
from ..simulation.designer import Proposal
from .actors import DeterministicActor, StochasticActor
from .belief import Belief, SharedBelief, StagewiseBelief, State
from .encoders import EncoderMemory
from .heads import Posteriors
from .layers import float32_weights, reserve, shuffled_levels
from .rounds import pending_summary
from .settings import AgentSpec

Act = Callable[[State, Posteriors | None, Tensor], Proposal]
Reader = Callable[[EncoderMemory, Tensor], tuple[State, Posteriors | None]]


class Agent(nn.Module):
    """A stochastic actor is deployed with a fixed table of noise, a row for each stage.

    That makes the design a function of the history alone, and one that changes little when a saved
    history is rounded. Scores use the same table.
    """

    noise: Tensor
    temperature: Tensor
    fixed_design: Tensor  # [horizon, design], if the spec says so

    @float32_weights()
    def __init__(self, spec: AgentSpec) -> None:
        super().__init__()
        self.spec = spec
        self.belief: Belief = SharedBelief(spec) if spec.encoder.kind == "attention" else StagewiseBelief(spec)
        self.features, self.space = self.belief.features.__call__, self.belief.features.space
        kind = StochasticActor if spec.actor.kind == "stochastic" else DeterministicActor
        self.actor = kind(self.belief, spec.actor)
        reserve(spec.problem.horizon * (1 + self.space.action_size))
        self.register_buffer("noise", torch.empty(spec.problem.horizon, 1 + self.space.action_size))
        self.register_buffer("temperature", torch.tensor(0.0 if spec.grid and spec.actor.adaptive else 1.0))
        self.redraw_noise()
        keep_stored_tensor_names(self)
        if spec.fixed:
            reserve(spec.problem.horizon * self.space.size)
            self.follow(torch.zeros(spec.problem.horizon, self.space.size))

    def follow(self, designs: Tensor) -> None:
        """From now on, give ``designs [horizon, design]`` whatever the results."""
        self.spec = dataclasses.replace(self.spec, fixed=True)
        self.register_buffer("fixed_design", designs.double().clone())

    @property
    def reach(self) -> Tensor:
        return self.belief.features.reach

    def redraw_noise(self, simplex: bool = False) -> None:
        """Each column takes every quantile once, in a random order.

        With ``simplex``, successive stages' noise points at the corners of a simplex, and so covers all directions.
        """
        stages, slots = len(self.noise), self.space.action_size
        noise = shuffled_levels(stages, 1 + slots)
        if simplex and 1 < slots < 2 * stages:
            corners = torch.randn(stages // slots + 1, slots + 1, slots)
            steps = torch.linalg.qr(corners - corners.mean(1, keepdim=True)).Q * (slots + 1) ** 0.5
            noise[:, 1:] = torch.special.ndtr(steps.flatten(0, 1)[:stages]).clamp(1e-6, 1 - 1e-6)
        self.noise.copy_(noise)

    def decode(self, action: Tensor, past: Tensor) -> Tensor:
        return self.space.decode(action / self._units(), past)

    def encode(self, design: Tensor, past: Tensor) -> Tensor:
        return self.space.encode(design, past).float() * self._units()

    def _units(self) -> Tensor:
        return self.reach**self.actor.continuous if isinstance(self.actor, StochasticActor) else self.reach

    def remember(self, history: History, memory: EncoderMemory | None = None) -> tuple[EncoderMemory, Tensor]:
        """The memory of a history, going on from ``memory``; and the last experiment's features."""
        if memory is None or memory.stage >= history.stage:
            memory = self.belief.encoder.start(len(history), history.designs.device)
        if not history.stage:
            return memory, self.belief.features.at_start(history)
        features = self.features(history, memory.stage)
        self.belief.encoder.extend(memory, features)
        return memory, features[:, -1:]

    def act(self, state: State, posteriors: Posteriors | None, past: Tensor) -> Proposal:
        """The deployed decision."""
        if self.spec.fixed:
            return Proposal(self._next_row(past))
        if isinstance(self.actor, StochasticActor):
            mixture = self.actor(state, self.reach, self.space.allowed(past)[:, None])
            action = mixture.draw(self.noise[past.shape[1]], self.temperature)[:, 0]
        else:
            action = self.actor(state, self.reach)[:, 0]
        return Proposal(self.decode(action, past), action)

    def _next_row(self, past: Tensor) -> Tensor:
        return next_row(self.space, self.fixed_design, past, self.spec.problem.ordered)

    @torch.no_grad()
    def draws(self, history: History, count: int, temperature: float = 1.0) -> Tensor:
        """Next designs with fresh noise from torch's stream, ``[batch, count, design]``."""
        if self.spec.fixed:
            return self._next_row(history.designs)[:, None].repeat(1, count, 1)
        past, (state, _) = history.designs, Follower(self).state(history)
        if isinstance(self.actor, StochasticActor):
            actions = self.actor(state, self.reach, self.space.allowed(past)[:, None]).draws(count, temperature)
        else:
            actions = self.actor(state, self.reach).expand(count, -1, -1, -1)
        actions = actions[:, :, 0].transpose(0, 1).flatten(0, 1)
        return self.decode(actions, past.repeat_interleave(count, 0)).unflatten(0, (-1, count))


class Follower:
    """A designer for one rollout at a time, which embeds each experiment only once."""

    def __init__(self, agent: Agent, act: Act | None = None, read: Reader | None = None) -> None:
        self.agent, self.act, self.read = agent, act or agent.act, read or agent.belief.state
        self.memory: EncoderMemory | None = None

    def __call__(self, history: History) -> Proposal:
        return self.act(*self.state(history), history.designs)

    def state(self, history: History) -> tuple[State, Posteriors | None]:
        """Results are read when their round is over. Until then, only its designs count."""
        agent, done = self.agent, history.stage - history.pending
        if not (history.pending and self.memory and self.memory.stage == done):
            self.memory, latest = agent.remember(history.before(done), self.memory)
            self._known = self.read(self.memory, latest)
        state, posteriors = self._known
        if agent.spec.problem.batch > 1:
            summary = pending_summary(agent.belief.features, agent.features(history, done))[:, -1:]
            state = state.with_pending(summary, state.stage + history.pending)
        return state, posteriors
