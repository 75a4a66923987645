"""History encoders. Each reads all stages in one pass, or follows a rollout step by step."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import limits
from ..errors import require
from .experts import Experts, Frame, frame_of
from .features import Features
from .grid import Grid
from .layers import Hidden, constant
from .settings import AgentSpec

HEADS = 4  # of attention
POOLED = 64  # width of the plain sum over experiments
VALUES, KEYS = 8, 16  # widths for each head: of its weighted sum, and of its keys in the second look
WAVES = 12  # random Fourier features of a design's position


class Encoding(NamedTuple):
    """A history after some stages; the leading axes are ``[batch, stages]``."""

    hidden: Tensor  # [..., hidden_size]
    anchors: Tensor  # [..., anchor_count, positions]: exact places in the design space
    weights: Tensor  # [..., cells] of a grid, if there is one
    frames: tuple[Frame, ...] = ()  # with experts or a grid, one for each quantity


@dataclass
class EncoderMemory:
    """What an encoder keeps of the first ``stage`` experiments of a rollout."""

    stage: int
    tensors: list[Tensor]


def _normalized(x: Tensor) -> Tensor:
    return F.layer_norm(x, x.shape[-1:])


def _product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``. A rollout's matrices are tiny, and a compiler does better with plain sums than a library does."""
    if torch.compiler.is_compiling() and not torch.is_grad_enabled():
        return (a[..., None, :] * b.mT[..., None, :, :]).sum(-1)
    return a @ b


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner, self.outer = Hidden(width, width), Hidden(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.outer(F.silu(self.inner(_normalized(x))))


class AttentionEncoder(nn.Module):
    """Running sums of embedded experiments, and optionally a second look at the history.

    The sums are a plain one and several softmax-weighted ones. The weighted ones also pool the raw
    positions, which gives *anchors* such as "where the signal was highest". The second look attends
    by distance from the first anchor, and so finds what lies near it and what lies elsewhere.
    """

    waves: Tensor
    trend: Tensor
    strides: Tensor

    def __init__(self, features: Features, spec: AgentSpec, sizes: list[int]) -> None:
        super().__init__()
        settings = spec.encoder
        width, self.horizon, self.ordered = settings.width, features.problem.horizon, features.problem.ordered
        self.size, self.positions, self.looks = features.size, features.positions, bool(settings.second_look)
        self.raw = features.positions + min(features.observed, 4)  # what is pooled unchanged
        self.hidden_size, self.anchor_count = width, HEADS * (1 + self.looks)
        self.observed, self.transitions = features.observed, bool(settings.transitions)
        self.results, self.lost = features.results, features.lost
        self.grid = Grid(spec.grid, features, width) if spec.grid else None
        self.experts = nn.ModuleList(Experts(width, self.observed, size) for size in sizes if self.transitions)
        pooled, self.evidence = (
            POOLED + HEADS * (VALUES + self.raw + 1),
            [size * (size + 1) for size in sizes if self.transitions],
        )
        self.sums = pooled + sum(self.evidence)
        frequencies = torch.logspace(0, 0.9, WAVES) * min(1.0, 2 / self.positions)
        self.register_buffer("waves", torch.randn(self.positions, WAVES) * frequencies)
        # Where order matters, an experiment is embedded with its stage and the one before it.
        token = self.size + 2 * WAVES + self.ordered * (self.size + 2) + self.transitions * 2 * self.observed
        if self.transitions:
            self.register_buffer("trend", torch.zeros(self.positions + self.observed + 1, self.observed))
            self.register_buffer("strides", torch.ones(2 * self.observed))
        self.embed = nn.Sequential(
            Hidden(token, width), nn.SiLU(), Hidden(width, width), nn.SiLU(),
            Hidden(width, POOLED + HEADS * (VALUES + 1)),
        )  # fmt: skip
        framed_sizes = sizes[:1] if self.grid else sizes if self.transitions else []  # a grid is of the parameters
        framed = sum(size * (size + 3) // 2 for size in framed_sizes)
        self.first = Hidden(pooled + 2 + framed, width)
        self.think = _Residual(width)
        if self.looks:
            self.key_value = nn.Sequential(Hidden(token, 64), nn.SiLU(), Hidden(64, 2 * HEADS * KEYS))
            self.query = Hidden(width, HEADS * (KEYS + 1), gain=0.3)
            self.attraction = nn.Parameter(torch.tensor([-1.0, 0.5, 1.0, 0.0]))
            self.salience = nn.Parameter(torch.full((HEADS,), 2.0))
            self.second = Hidden(HEADS * (KEYS + self.raw + self.positions + 1), width)
        self.blocks = nn.Sequential(*(_Residual(width) for _ in range(settings.blocks)))

    def fit(self, features: Tensor) -> None:
        """Take the usual change from one result to the next from the pilot's ``[batch, horizon, size]``."""
        if self.transitions:
            features, previous = features.flatten(0, 1), F.pad(features, (0, 0, 1, 0))[:, :-1].flatten(0, 1)
            causes, results = self._causes(features, previous).double(), features[:, self.results].double()
            ridge = 1e-6 * len(causes) * torch.eye(causes.shape[1])
            self.trend.copy_(torch.linalg.solve(causes.T @ causes + ridge, causes.T @ results))
            self.strides.copy_(self._changes(features, previous).std(0).clamp(min=1e-4))

    def forward(self, features: Tensor) -> Encoding:
        """``[batch, k, size]`` -> the encodings after 0 to k experiments."""
        stages = torch.arange(features.shape[1] + 1, device=features.device).float()[:, None]
        sums, rows = self._embed(features, F.pad(features, (0, 0, 1, 0))[:, :-1], stages[:-1])
        unseen = (stages < stages.T).float() * -1e9
        rows = [F.pad(x, (0, 0, 1, 0)) for x in rows]
        rows += [F.pad(self.grid.evidence(features), (0, 0, 1, 0)).cumsum_(1)] if self.grid else []
        return self._read(F.pad(sums.cumsum(1), (0, 0, 1, 0)), rows, stages, unseen)

    def start(self, batch: int, device: torch.device) -> EncoderMemory:
        """The memory of no experiment: the sums, the latest features, rows to attend to, and a grid's evidence."""
        shapes: list[tuple[int, ...]] = [(1, self.sums), (1, self.size)]
        if self.looks:
            shapes += [(HEADS, self.horizon + 1, KEYS)] * 2 + [(self.horizon + 1, self.raw)]
        shapes += [(1, len(self.grid.points))] if self.grid else []
        return EncoderMemory(0, [torch.zeros(batch, *shape, dtype=torch.float32, device=device) for shape in shapes])

    def extend(self, memory: EncoderMemory, features: Tensor) -> None:
        """Add the experiments ``[batch, k, size]``."""
        total, latest, *rows = memory.tensors
        start, memory.stage = memory.stage, memory.stage + features.shape[1]
        stages = torch.arange(start, memory.stage, device=features.device).float()[:, None]
        previous = torch.cat([latest, features[:, :-1]], 1)
        sums, added = self._embed(features, previous, stages)
        for row, new in zip(rows, added, strict=False):
            row[..., start + 1 : memory.stage + 1, :] = new
        if self.grid:
            self.grid.add(rows[-1], features)
        memory.tensors = [total + sums.sum(1, keepdim=True), features[:, -1:], *rows]

    def recall(self, memory: EncoderMemory) -> Encoding:
        """The encoding after all the experiments in ``memory``."""
        total, _, *rows = memory.tensors
        return self._read(
            total, [x[..., : memory.stage + 1, :] for x in rows], total.new_full((1, 1), memory.stage), None
        )

    def recall_masked(self, sums: Tensor, rows: list[Tensor], stage: Tensor) -> Encoding:
        """The same from a memory's sums and whole rows, of which those after ``stage [1]`` are masked."""
        unseen = (stage[:, None] < torch.arange(self.horizon + 1, device=stage.device)).float() * -1e9
        return self._read(sums, rows, stage[:, None].float(), unseen)

    def _clock(self, stages: Tensor, batch: int) -> Tensor:
        return torch.cat([stages / self.horizon, stages.log1p() / 3], -1).expand(batch, -1, -1)

    def _causes(self, features: Tensor, previous: Tensor) -> Tensor:
        return F.pad(torch.cat([features[..., : self.positions], previous[..., self.results]], -1), (0, 1), value=1)

    def _changes(self, features: Tensor, previous: Tensor) -> Tensor:
        """A result less the one before it, and less what a linear model makes of that one and the design."""
        results = features[..., self.results]
        return torch.cat(
            [results - previous[..., self.results], results - self._causes(features, previous) @ self.trend], -1
        )

    def _embed(self, features: Tensor, previous: Tensor, stages: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For each experiment, what it adds to the sums, and its key, value and raw row for the second look."""
        raw, phase = features[..., : self.raw], features[..., : self.positions] @ self.waves
        parts = [features, 0.4 * phase.sin(), 0.4 * phase.cos()]
        parts += [(self._changes(features, previous) / (8 * self.strides)).asinh() * 8] if self.transitions else []
        token = torch.cat(parts + ([previous, self._clock(stages, len(raw))] if self.ordered else []), -1)
        embedded = self.embed[:-1](token)
        plain, logits, values = self.embed[-1](embedded).float().split([POOLED, HEADS, HEADS * VALUES], -1)
        weight = (2 * logits).clamp(-20, 20).exp()
        weighted = weight[..., None] * values.unflatten(-1, (HEADS, VALUES))
        pooled = [plain, weight, weighted.flatten(-2), (weight[..., None] * raw[..., None, :]).flatten(-2)]
        sums = torch.cat(pooled + [experts(embedded) for experts in self.experts], -1)
        if self.lost.stop > self.lost.start and not self.ordered:  # an experiment with no result at all adds nothing
            sums = sums * (1 - features[..., self.lost].amin(-1, keepdim=True))
        if not self.looks:
            return sums, []
        return sums, [*self.key_value(token).float().unflatten(-1, (2, HEADS, KEYS)).permute(2, 0, 3, 1, 4), raw]

    def _read(self, sums: Tensor, rows: list[Tensor], stages: Tensor, unseen: Tensor | None) -> Encoding:
        sizes = [POOLED, HEADS, HEADS * VALUES, HEADS * self.raw, *self.evidence]
        plain, mass, values, raw, *evidence = sums.split(sizes, -1)
        frames = tuple(map(frame_of, evidence))
        weights = self.grid.weights(rows[-1]) if self.grid else sums[..., :0]
        frames = (self.grid.frame(weights),) if self.grid else frames
        share = 1 / (mass[..., None] + 1e-12)
        values, raw = values.unflatten(-1, (HEADS, -1)) * share, raw.unflatten(-1, (HEADS, -1)) * share
        summary = [plain * (stages + 1).rsqrt(), (mass + 1e-3).log() / 5, values.flatten(-2), raw.flatten(-2)]
        with torch.no_grad():
            summary += [frame.summary() for frame in frames]
        hidden = self.think(self.first(torch.cat([*summary, self._clock(stages, len(sums))], -1)))
        anchors = raw[..., : self.positions]
        if self.looks:
            seen, further = self._look(hidden, anchors[:, :, :1], rows, unseen)
            hidden, anchors = hidden + self.second(seen), torch.cat([anchors, further], -2)
        return Encoding(_normalized(self.blocks(hidden)).float(), anchors, weights, frames)

    def _look(
        self, hidden: Tensor, first_anchor: Tensor, rows: list[Tensor], unseen: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Attention of ``[batch, stages]`` over k + 1 ``rows``, the first of which is empty."""
        query = self.query(_normalized(hidden)).float().unflatten(-1, (HEADS, -1)).transpose(1, 2)
        keys, values, raw = rows[:3]
        offsets = first_anchor.transpose(-1, -2) - raw[:, None, :, : self.positions].mT.contiguous()
        log_distance = (offsets.square().sum(-2) + 0.003).log()[:, None]
        bias = self.salience[:, None, None] * raw[:, None, None, :, self.positions]
        logits = _product(query[..., :KEYS] / 2, keys.mT) + (bias if unseen is None else bias + unseen)
        attention = torch.addcmul(logits, query[..., KEYS:] + self.attraction[:, None, None], log_distance).softmax(-1)
        found = _product(attention.flatten(1, 2), raw).unflatten(1, (HEADS, -1)).transpose(1, 2)
        anchors = found[..., : self.positions]
        length = ((anchors - first_anchor).square().sum(-1, keepdim=True) + 1e-3).sqrt()
        seen = [_product(attention, values).transpose(1, 2), found, (anchors - first_anchor) / length, length.log()]
        return torch.cat([part.flatten(-2) for part in seen], -1), anchors


class PaddedEncoder(nn.Module):
    """The paper's input: the experiments so far in a row, then zeros. It has no weights."""

    seen: Tensor
    anchor_count = 0

    def __init__(self, features: Features) -> None:
        super().__init__()
        self.horizon, self.positions = features.problem.horizon, features.positions
        self.step = features.positions + features.observed
        self.hidden_size = self.horizon * self.step
        require(self.hidden_size <= limits.FLAT, f"A padded history may hold {limits.FLAT:,} numbers at most.")
        constant(self, "seen", torch.arange(self.hidden_size) // self.step)

    def forward(self, features: Tensor) -> Encoding:
        stages = torch.arange(features.shape[1] + 1, device=features.device)[:, None]
        row = features[..., : self.step].flatten(1)
        return self._encoding(F.pad(row, (0, self.hidden_size - row.shape[1]))[:, None] * (self.seen < stages))

    def start(self, batch: int, device: torch.device) -> EncoderMemory:
        return EncoderMemory(0, [torch.zeros(batch, 1, self.hidden_size, dtype=torch.float32, device=device)])

    def extend(self, memory: EncoderMemory, features: Tensor) -> None:
        start, memory.stage = memory.stage, memory.stage + features.shape[1]
        memory.tensors[0][:, 0, start * self.step : memory.stage * self.step] = features[..., : self.step].flatten(1)

    def recall(self, memory: EncoderMemory) -> Encoding:
        return self._encoding(memory.tensors[0])

    def _encoding(self, hidden: Tensor) -> Encoding:
        return Encoding(hidden, hidden.new_zeros(*hidden.shape[:2], 0, self.positions), hidden[..., :0])
