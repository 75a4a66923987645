"""Signs that a history is unlike those that a policy was trained on, so that its posterior may be wrong."""

import hashlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..live.checks import Diagnosis, RefusedResult, unusual_context
from ..networks.agent import Agent
from ..problem.precision import shown
from ..problem.trajectories import History
from ..problem.variables import columns
from ..seeding import seeded
from .predictive_check import ACCUMULATED, SINGLE, PredictiveCheck, StateReader, embedded, scaled

MOST = 100  # diagnoses of one kind about a batch
EXAMINED = 128  # histories of a batch that are followed step by step
CHANCE = 0.02  # this share of a batch may look unusual by chance, and is not reported
DRAWS = 64  # of the actor, with which a design is compared
NEIGHBOURS = 6  # a design's distance from those draws is that to the sixth nearest
NEAR = 0.03  # 1.5% of a range: a design this near the policy's own is as good as that
KEPT = 50_000  # rounds whose verdicts are remembered
UNRELIABLE = "the design and the posterior may not be reliable."


class PolicyDiagnostics:
    """A single history is looked at again after each result, so the verdict on each of its rounds is kept."""

    def __init__(self, agent: Agent, check: PredictiveCheck | None) -> None:
        self.agent, self.check, self.batch = agent, check, agent.spec.problem.batch
        self._verdicts: dict[bytes, list[list[list[float]]]] = {}

    @torch.no_grad()
    def __call__(self, history: History) -> list[Diagnosis]:
        self._require_counts(history)
        diagnoses = list(_out_of_range(self.agent, history))
        if not history.stage:
            return diagnoses
        values = sum(len(choice.values) for _, choice in self.agent.space.choices)
        count = min(len(history), EXAMINED, max(1, 2**18 // max(1, values)))
        rows = torch.arange(count) * len(history) // count
        surprise, novelty = self._examine(history[rows])
        known = {diagnosis.row for diagnosis in diagnoses}  # an absurd result upsets all that follows it
        for found in (self._surprising(surprise), _far(novelty)):
            fresh = [
                Diagnosis(int(rows[row]), stage, text) for row, stage, text in found if int(rows[row]) not in known
            ]
            diagnoses += fresh if len(fresh) > CHANCE * count else []
        return diagnoses

    def _require_counts(self, history: History) -> None:
        if self.check is not None and self.check.whole.any():
            seen, whole, counts = history.observations, self.check.whole.bool(), self.check.counts.bool()
            for row, stage, i in ((whole & (seen.frac().abs() > 0)) | (counts & (seen < 0))).nonzero()[:1].tolist():
                name, kind = columns(self.agent.spec.problem.observations)[i], " of 0 or more" * bool(counts[i])
                text = f"{name} is {seen[row, stage, i]:.15g}, but the model gives only whole numbers{kind}."
                raise RefusedResult(stage, f"{text} Check the entry, or widen the model.", row)

    def _examine(self, history: History) -> tuple[Tensor, Tensor]:
        """How surprising each result is, and how novel each design: ``[batch, k]`` each."""
        reader, verdicts, key = StateReader(self.agent), [], b""
        for start in range(0, history.stage, self.batch):
            stages = range(start, min(start + self.batch, history.stage))
            if len(history) > 1:
                verdicts.append(self._judge(reader, history, stages))
                continue
            own = History(history.designs[:, stages], history.observations[:, stages], history.context)
            key = hashlib.sha256(key + own.key()).digest()  # of the history up to this round's end
            if (verdict := self._verdicts.get(key)) is None:
                self._verdicts = self._verdicts if len(self._verdicts) < KEPT else {}
                verdict = self._verdicts[key] = self._judge(reader, history, stages).tolist()
            verdicts.append(torch.tensor(verdict))
        return torch.cat(verdicts, -1).unbind()  # type: ignore[return-value]

    def _judge(self, reader: StateReader, history: History, stages: range) -> Tensor:
        """Of one round, ``[2, batch, stages]``. Its designs come in any order, and are judged when all are in."""
        agent, space, own = self.agent, self.agent.space, slice(stages.start, stages.stop)
        before = [history.before(stage, self.batch) for stage in stages]
        chosen, states = (torch.stack(x, 1) for x in zip(*map(reader, before), strict=True))
        done = embedded(space, history.designs[:, own])
        verdict = torch.full((2, *done.shape[:2]), math.nan)
        if self.check is not None and self.check.network is not None:
            verdict[0] = self.check.surprise(torch.cat([states, done], -1), scaled(agent, history.observations[:, own]))
        departed = torch.cdist(done, embedded(space, chosen)).amin(-1) > NEAR
        if departed.any() and (len(stages) == self.batch or stages.stop == space.horizon):
            with seeded("draws"):
                draws = torch.cat([agent.draws(known, max(8, DRAWS // len(stages))) for known in before], 1)
            verdict[1] = _novelty(done, embedded(space, draws)).where(departed, math.nan)
        return verdict

    def _surprising(self, surprise: Tensor) -> list[Diagnosis]:
        """The first result of each history that training's simulations hardly ever gave."""
        if self.check is None or self.check.network is None:
            return []
        single, run = (
            surprise > self.check.thresholds[SINGLE],
            self.check.accumulated(surprise)[:, -1] > self.check.thresholds[ACCUMULATED],
        )
        advice = f"Check the entries and the model; {UNRELIABLE}"
        one = f"this result is very surprising, at its design and after those before it. {advice}"
        many = f"Taken together, the results are very surprising: the model hardly ever gave such a run. {advice}"
        return [
            Diagnosis(row, int(single[row].long().argmax()), one) if single[row].any() else Diagnosis(row, None, many)
            for row in (single.any(1) | run).nonzero()[:, 0].tolist()
        ]


def _novelty(designs: Tensor, draws: Tensor) -> Tensor:
    """Minus the log of the share of the actor's draws that are as far from the others, ``[batch, designs]``.

    For a design that is drawn as in training, that is exponential with a mean of 1.
    """
    isolation = torch.cdist(draws, draws).kthvalue(NEIGHBOURS + 1, -1).values[:, None].clamp(min=NEAR)
    own = torch.cdist(designs, draws).kthvalue(NEIGHBOURS, -1).values
    share = (1 + (isolation >= own[..., None]).sum(-1)) / (1 + draws.shape[1])
    return -share.log() + 2 * (own / isolation.amax(-1)).clamp(1, 8).log()


def _far(novelty: Tensor) -> list[Diagnosis]:
    """Histories whose designs, where they are not the policy's own, are unlike those that it tried in training."""
    departed = novelty.isfinite().sum(1).float()
    chance = torch.special.gammaincc(departed.clamp(min=1), novelty.nansum(1))
    text = (
        "The designs are far from those that the policy made in training, so its intervals may be too narrow or "
        "off the mark. A Planner's posterior is right for any designs."
    )
    return [Diagnosis(row, None, text) for row in (chance < 0.05).nonzero()[:, 0].tolist()]


def _out_of_range(agent: Agent, history: History) -> Iterator[Diagnosis]:
    """Results far outside all that training saw, and a context outside it at all."""
    spec, features, seen = agent.spec.problem, agent.belief.features, history.observations
    margin = (features.highest - features.lowest) / 4
    outside = (seen < features.lowest - margin) | (seen > features.highest + margin)
    for row, stage, i in outside.nonzero()[:MOST].tolist():
        text = _outside(columns(spec.observations)[i], seen[row, stage, i], features.lowest[i], features.highest[i])
        yield Diagnosis(row, stage, f"{text.replace('outside the', 'far outside the')} Check its unit; {UNRELIABLE}")
    yield from unusual_context(spec, history.context)


def _outside(name: str, *numbers: Tensor) -> str:
    value, low, high = map(float, numbers)
    ends = " to ".join(shown(end, high - low, 4) for end in (low, high))
    return f"{name} is {shown(value, max(high - low, abs(value - low)))}, outside the {ends} that training saw."
