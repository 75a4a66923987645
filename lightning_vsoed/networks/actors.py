"""Actors and critics.

An action has a slot for each position of the design space. A continuous slot runs from -reach to
reach and is clipped there; a choice's slot holds its index.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..problem.choice import Choice
from .belief import Belief, SharedBelief, State
from .layers import Hidden, constant, log_softmax, mlp, reserve
from .settings import ActorSettings


class _Body(nn.Module):
    """Hidden layers over the state, with a learned offset for each stage unless the state is one-hot in it."""

    def __init__(
        self, belief: Belief, extra: int, hidden: tuple[int, ...], activation: str, outputs: int, gain: float
    ) -> None:
        super().__init__()
        self.first = Hidden(belief.state_size + extra, hidden[0])
        self.activation = nn.SiLU() if activation == "silu" else nn.ReLU()
        self.rest = mlp(hidden[0], hidden[1:], outputs, activation, gain)
        self.offsets = None
        if isinstance(belief, SharedBelief):
            reserve(belief.horizon * hidden[0])
            self.offsets = nn.Parameter(0.2 * torch.randn(belief.horizon, hidden[0]))

    def forward(self, inputs: Tensor, stage: Tensor) -> Tensor:
        hidden = self.first(inputs)
        if self.offsets is not None:
            hidden = hidden + F.embedding(stage, self.offsets).to(hidden.dtype)
        return self.rest(self.activation(hidden))


class _Table(nn.Module):
    """Outputs that depend on the stage alone. It can stand in for a body."""

    PACE = 15  # a lone number must move much faster than a network's weights do

    def __init__(self, horizon: int, outputs: int, spread: float = 0.45) -> None:
        super().__init__()
        reserve(horizon * outputs)
        self.rows = nn.Parameter(spread / self.PACE * torch.randn(horizon, outputs))

    def forward(self, inputs: Tensor, stage: Tensor) -> Tensor:
        return self.PACE * F.embedding(stage, self.rows).expand(len(inputs), -1, -1)


def _actor_body(belief: Belief, settings: ActorSettings, outputs: int) -> nn.Module:
    if not settings.adaptive:
        return _Table(belief.horizon, outputs)
    return _Body(belief, 0, settings.hidden, settings.activation, outputs, gain=0.1 if belief.anchor_count else 1.0)


class DeterministicActor(nn.Module):
    """The paper's actor: a sigmoid output, mapped linearly onto the action's range."""

    def __init__(self, belief: Belief, settings: ActorSettings) -> None:
        super().__init__()
        self.body = _actor_body(belief, settings, belief.features.positions)

    def forward(self, state: State, reach: Tensor) -> Tensor:
        return reach * (2 * self.body(state.features, state.stage).sigmoid() - 1)


@dataclass
class ActionMixture:
    """A mixture whose components are normal in the continuous slots and categorical in each choice."""

    log_weight: Tensor  # [..., modes]
    mean: Tensor  # [..., modes, slots]
    log_scale: Tensor  # [..., modes, slots]
    continuous: Tensor  # [slots], 1 or 0
    choices: dict[int, Tensor]  # slot -> log probabilities [..., modes, values]

    def log_prob(self, action: Tensor) -> Tensor:
        """Up to a constant."""
        z = (action[..., None, :] - self.mean) * (-self.log_scale).exp()
        terms = self.log_weight - ((0.5 * z.square() + self.log_scale) * self.continuous).sum(-1)
        for slot, log_probs in self.choices.items():
            index = action[..., None, slot, None].long().expand(*terms.shape, 1)
            terms = terms + log_probs.gather(-1, index)[..., 0]
        return terms.logsumexp(-1)

    def entropy(self) -> Tensor:
        """A measure of spread to encourage: the weights' entropy, and the components' own."""
        weight = self.log_weight.exp()
        own = (self.log_scale * self.continuous).sum(-1)
        for log_probs in self.choices.values():
            own = own - (log_probs.exp() * log_probs).sum(-1)
        return (weight.detach() * own - 1.5 * weight * self.log_weight).sum(-1)

    def draw(self, noise: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        """The action for uniform ``noise [..., 1 + slots]``. At temperature 0 it is the main mode."""
        mode = _invert(self.log_weight, noise[..., :1], temperature)[..., None]

        def chosen(x: Tensor) -> Tensor:
            return x.gather(-2, mode.expand(*mode.shape[:-1], x.shape[-1]))[..., 0, :]

        action = chosen(self.mean) + temperature * chosen(self.log_scale).exp() * torch.special.ndtri(noise[..., 1:])
        for slot, log_probs in self.choices.items():
            action[..., slot] = _invert(chosen(log_probs), noise[..., slot + 1, None], temperature)[..., 0]
        return action


def _invert(log_probs: Tensor, uniform: Tensor, temperature: Tensor | float) -> Tensor:
    """The index at which the tempered distribution function passes ``uniform``, ``[..., 1]``."""
    cumulative = log_softmax(log_probs / (temperature + 1e-4)).exp().cumsum(-1)
    return (cumulative < uniform * cumulative[..., -1:]).sum(-1, keepdim=True)


class StochasticActor(nn.Module):
    """A small mixture. Each component is centred on a soft choice of anchor, plus an offset."""

    continuous: Tensor
    absolute: Tensor
    preference: Tensor

    def __init__(self, belief: Belief, settings: ActorSettings) -> None:
        super().__init__()
        space, anchors = belief.features.space, belief.anchor_count * settings.adaptive
        self.modes = settings.modes
        self.choices = [(part.actions.start, choice) for part, choice in space.choices]
        self.sizes = [1, space.action_size, space.action_size, anchors, *(len(c.values) for _, c in self.choices)]
        self.body = _actor_body(belief, settings, self.modes * sum(self.sizes))
        self.pattern = _Table(belief.horizon, space.action_size, settings.pattern) if settings.pattern else None
        slots = [part.space for part in space.parts for _ in range(part.actions.start, part.actions.stop)]
        constant(self, "continuous", torch.tensor([float(not isinstance(s, Choice)) for s in slots]))
        constant(self, "absolute", torch.tensor([float(s.absolute and anchors > 0) for s in slots]))
        constant(self, "preference", 3 * torch.eye(self.modes, anchors))

    def forward(self, state: State, reach: Tensor, allowed: Tensor) -> ActionMixture:
        """``allowed [batch, stages, values]`` says which values of the choices may come next."""
        out = self.body(state.features, state.stage).unflatten(-1, (self.modes, -1))
        weight, offset, log_scale, anchor, *logits = out.split(self.sizes, -1)
        log_scale = (log_scale + math.log(0.5)).clamp(-6, 0.5)
        # Near an anchor, a step counts in units of the component's own scale.
        mean = 2 * offset * (log_scale.exp().detach() * self.absolute + 0.5 * (1 - self.absolute))
        if self.pattern is not None:
            mean = mean + self.pattern(state.features, state.stage)[..., None, :]
        if self.sizes[3]:
            mean = mean + (log_softmax(3 * anchor + self.preference).exp() @ state.anchors) * self.absolute
        choices = {}
        masks = allowed.split(self.sizes[4:], -1) if self.choices else ()
        for (slot, choice), own, mask in zip(self.choices, logits, masks, strict=True):
            if not choice.labelled:  # neighbouring numbers are alike
                ranks = reach * torch.linspace(-1, 1, own.shape[-1], device=own.device)
                z = (ranks - mean[..., slot, None]) / (3 * log_scale[..., slot, None].exp())
                own = own - 2 * (z.square() / 4).log1p()
            choices[slot] = own.masked_fill(~mask[..., None, :], -1e9).log_softmax(-1)
        return ActionMixture(log_softmax(weight[..., 0]), mean, log_scale, self.continuous, choices)


class Critic(nn.Module):
    """The value of a state, or with ``actions`` of an action in it."""

    def __init__(self, belief: Belief, actions: int, hidden: tuple[int, ...], activation: str) -> None:
        super().__init__()
        self.body = _Body(belief, actions, hidden, activation, 1, gain=1.0)

    def forward(self, state: State, action: Tensor | None = None) -> Tensor:
        inputs = state.features if action is None else torch.cat([state.features, action], -1)
        return self.body(inputs, state.stage)[..., 0]
