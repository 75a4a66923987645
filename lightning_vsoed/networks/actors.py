"""Actors and critics.

An action has a slot for each position of the design space. A continuous slot runs from -reach to
reach and is clipped there; a choice's slot holds its index.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..problem.candidates import Candidates
from ..problem.choice import Choice
from .actions import ActionMixture, Pools
from .belief import Belief, SharedBelief, State
from .grid import Grid
from .layers import Exact, Hidden, constant, log_softmax, mlp, reserve, shuffled_levels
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

    GAIN = 15  # a single weight must move much faster than a network's many, to change the output as fast

    def __init__(self, horizon: int, outputs: int, spread: float = 0.45) -> None:
        super().__init__()
        reserve(horizon * outputs)
        self.rows = nn.Parameter(spread / self.GAIN * torch.randn(horizon, outputs))

    def forward(self, inputs: Tensor, stage: Tensor) -> Tensor:
        return self.GAIN * F.embedding(stage, self.rows).expand(len(inputs), -1, -1)


def _actor_body(belief: Belief, settings: ActorSettings, outputs: int) -> nn.Module:
    if not settings.adaptive:
        return _Table(belief.horizon, outputs)
    return _Body(belief, 0, settings.hidden, settings.activation, outputs, gain=0.1 if belief.anchor_count else 1.0)


class DeterministicActor(nn.Module):
    """The paper's actor: a sigmoid output, mapped linearly onto the action's range."""

    fixed_offsets: Tensor | None  # [horizon, slots], in logits

    def __init__(self, belief: Belief, settings: ActorSettings) -> None:
        super().__init__()
        self.body = _actor_body(belief, settings, belief.features.positions)
        self.register_buffer(
            "fixed_offsets", settings.fixed_offsets * _stratified_normals(belief) if settings.fixed_offsets else None
        )

    def forward(self, state: State, reach: Tensor) -> Tensor:
        return self.with_logits(state, reach)[0]

    def with_logits(self, state: State, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The action, and the network's own share of its logits."""
        own = self.body(state.features, state.stage)
        logits = own if self.fixed_offsets is None else own + F.embedding(state.stage, self.fixed_offsets)
        return reach * (2 * logits.sigmoid() - 1), own


def _stratified_normals(belief: Belief) -> Tensor:
    """``[horizon, slots]``. Each slot of a place takes every quantile of a standard normal once; the others are 0."""
    parts = belief.features.space.parts
    placed = [
        slot < part.space.place_size(len(part.names))
        for part in parts
        for slot in range(part.actions.stop - part.actions.start)
    ]
    reserve(belief.horizon * len(placed))
    return torch.special.ndtri(shuffled_levels(belief.horizon, len(placed))) * torch.tensor(placed)


class _RowKeys(nn.Module):
    """A key for each row of a table, from its columns. The squares let a query peak at given values."""

    SIZE = 24
    columns: Tensor

    def __init__(self, table: Candidates) -> None:
        super().__init__()
        constant(self, "columns", table.features)
        width = table.features.shape[1]
        self.plain, self.bent = Exact(2 * width, self.SIZE), mlp(width, (64,), self.SIZE)

    def forward(self, pool: Tensor | None) -> Tensor:
        columns = self.columns if pool is None else self.columns[pool]
        return self.plain(torch.cat([columns, columns.square() / 2], -1)) + self.bent(columns)


class StochasticActor(nn.Module):
    """A small mixture. Each component is centred on a soft choice of anchor, plus an offset."""

    continuous: Tensor
    absolute: Tensor
    preference: Tensor
    grid: Grid | None
    greedy_logit: Tensor  # with a grid, the logit of its best design

    def __init__(self, belief: Belief, settings: ActorSettings) -> None:
        super().__init__()
        space, self.modes = belief.features.space, settings.modes
        # Earlier inputs to a dynamical system say little about the next, so transitions get no anchors.
        anchors = belief.anchor_count if settings.adaptive and not belief.spec.encoder.transitions else 0
        self.choices = [(part.actions.start, choice) for part, choice in space.choices]
        self.row_keys = nn.ModuleDict({str(part.actions.start): _RowKeys(table) for part, table in space.tables})
        outputs = [_RowKeys.SIZE if isinstance(c, Candidates) else len(c.values) for _, c in self.choices]
        self.sizes = [1, space.action_size, space.action_size, anchors, *outputs]
        self.body = _actor_body(belief, settings, self.modes * sum(self.sizes))
        self.learned_offsets = (
            _Table(belief.horizon, space.action_size, settings.learned_offsets) if settings.learned_offsets else None
        )
        slots = [part.space for part in space.parts for _ in range(part.actions.start, part.actions.stop)]
        constant(self, "continuous", torch.tensor([float(not isinstance(s, Choice)) for s in slots]))
        constant(self, "absolute", torch.tensor([float(s.absolute and anchors > 0) for s in slots]))
        constant(self, "preference", 3 * torch.eye(self.modes, anchors))
        grid = getattr(belief.encoder, "grid", None) if settings.adaptive else None
        object.__setattr__(self, "grid", grid)  # the belief owns it
        if grid:
            self.register_buffer("greedy_logit", torch.tensor(2.0))

    def forward(self, state: State, reach: Tensor, allowed: Tensor, pools: Pools | None = None) -> ActionMixture:
        """``allowed [batch, stages, values]`` says which values of the choices may come next."""
        out, pools = self.body(state.features, state.stage).unflatten(-1, (self.modes, -1)), pools or {}
        weight, offset, log_scale, anchor, *logits = out.split(self.sizes, -1)
        log_scale = (log_scale + math.log(0.5)).clamp(-6, 0.5)
        # Near an anchor, a step counts in units of the component's own scale.
        mean = 2 * offset * (log_scale.exp().detach() * self.absolute + 0.5 * (1 - self.absolute))
        if self.learned_offsets is not None:
            mean = mean + self.learned_offsets(state.features, state.stage)[..., None, :]
        if self.sizes[3]:
            mean = mean + (log_softmax(3 * anchor + self.preference).exp() @ state.anchors) * self.absolute
        choices = {}
        masks = allowed.split([len(choice.values) for _, choice in self.choices], -1) if self.choices else ()
        for (slot, choice), own, mask in zip(self.choices, logits, masks, strict=True):
            if isinstance(choice, Candidates):
                own = (own * (-log_scale[..., slot, None]).exp()) @ self.row_keys[str(slot)](pools.get(slot)).T
                mask = mask[..., pools[slot]] if slot in pools else mask
            elif not choice.labelled:  # a heavy-tailed bell over the ranks makes neighbouring numbers alike
                ranks = reach * torch.linspace(-1, 1, own.shape[-1], dtype=own.dtype, device=own.device)
                z = (ranks - mean[..., slot, None]) / (3 * log_scale[..., slot, None].exp())
                own = own - 2 * (z.square() / 4).log1p()
            choices[slot] = own.masked_fill(~mask[..., None, :], -1e9).log_softmax(-1)
        weight = weight[..., 0]
        if self.grid:  # the first component is the greedy design on the grid, and the actor learns its weight
            best = self._best(self.grid, state.gains, masks)
            weight = _prepended(self.greedy_logit.expand(weight.shape[:2]), weight)
            mean = _prepended(best * self.continuous * reach, mean)
            log_scale = _prepended(torch.full_like(best, -7.0), log_scale)
            for slot, own in choices.items():
                choices[slot] = _prepended(
                    -1e9 * (torch.arange(own.shape[-1], device=own.device) != best[..., slot, None]).float(), own
                )
        return ActionMixture(log_softmax(weight), mean, log_scale, self.continuous, choices, pools)

    @torch.no_grad()
    def centre_on(self, actions: Tensor) -> None:
        """Move the continuous slots of a fixed design to ``actions [horizon, slots]``, and halve their spread."""
        assert isinstance(self.body, _Table) and self.modes == 1
        _, offsets, log_scales, *_ = self.body.rows.split(self.sizes, -1)
        wanted = actions / _Table.GAIN - (0 if self.learned_offsets is None else self.learned_offsets.rows)
        offsets.copy_(wanted.where(self.continuous > 0, offsets))
        log_scales.sub_(self.continuous * math.log(2) / _Table.GAIN)

    def _best(self, grid: Grid, gains: Tensor, masks: Sequence[Tensor]) -> Tensor:
        for (slot, _), mask in zip(self.choices, masks, strict=True):
            gains = gains.masked_fill(~mask[..., grid.actions[:, slot].long()], -math.inf)
        return grid.actions[gains.argmax(-1)]


def _prepended(first: Tensor, others: Tensor) -> Tensor:
    return torch.cat([first[:, :, None], others], 2)


class Critic(nn.Module):
    """The value of a state, or with ``actions`` of an action in it."""

    def __init__(self, belief: Belief, actions: int, hidden: tuple[int, ...], activation: str) -> None:
        super().__init__()
        self.body = _Body(belief, actions, hidden, activation, 1, gain=1.0)

    def forward(self, state: State, action: Tensor | None = None) -> Tensor:
        inputs = state.features if action is None else torch.cat([state.features, action], -1)
        return self.body(inputs, state.stage)[..., 0]
