"""The variational posteriors of a history, and the state that actor and critic read from it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..numerics.transforms import HALF_LOG_2PI
from ..problem.trajectories import Trajectories
from .encoders import HEADS, AttentionEncoder, EncoderMemory, Encoding, PaddedEncoder
from .experts import Frame, Framed
from .features import Features
from .grid import Gridded
from .heads import Heads, Point, Posteriors, Quantity, quantities
from .layers import constant
from .mixture import BoundedMixtureHead
from .rounds import pending_by_stage, pending_size
from .settings import AgentSpec


class State(NamedTuple):
    """What actor and critic know before an experiment. The leading axes are ``[batch, stages]``."""

    features: Tensor  # [..., state_size]
    anchors: Tensor  # [..., anchor_count, positions]
    gains: Tensor  # [..., scanned]: of the designs that a grid scans, if there is one
    stage: Tensor  # [stages]

    def with_pending(self, summary: Tensor, stage: Tensor) -> "State":
        """This state from the start of a round, at a later ``stage`` of it."""
        return self._replace(features=torch.cat([self.features, summary], -1), stage=stage)


class Truth(NamedTuple):
    """What generated a batch, as the heads need it."""

    model: Tensor  # [batch]
    points: list[Point]  # one for each quantity


class Assessment(NamedTuple):
    """By target, ``[batch, stages]`` over the stages that have a posterior."""

    log_q: dict[str, Tensor]  # the log posterior of the truth, in the problem's units
    negative_entropy: dict[str, Tensor]  # log_q's expectation up to a constant, which has less noise
    state: State  # before each experiment
    posteriors: Posteriors | None = None  # with a shared encoder; their rows are [batch, horizon + 1] flattened


def _true_point(quantity: Quantity, batch: Trajectories) -> Point:
    """Zero in the rows of other models."""
    values = batch.parameters if quantity.target == "parameters" else batch.predictions
    z, log_det = quantity.point(values[:, : quantity.width])
    own = (batch.model == quantity.index)[:, None]
    return Point(z.where(own[..., None], 0.0), log_det.where(own, 0.0))


class Belief(nn.Module):
    """The base of the two ways to read a history: :class:`SharedBelief` and :class:`StagewiseBelief`."""

    encoder: AttentionEncoder | PaddedEncoder
    state_size: int
    anchor_count: int
    log_model_prior: Tensor

    def __init__(self, spec: AgentSpec) -> None:
        super().__init__()
        self.spec, self.horizon = spec, spec.problem.horizon
        self.features = Features(spec.hinted_problem(), spec.lost)
        self.wanted = quantities(spec)
        self.quantities = nn.ModuleList(self.wanted)
        self.stages = list(range(self.horizon + 1)) if spec.every_stage else [self.horizon]
        constant(self, "log_model_prior", torch.tensor([m.probability for m in spec.problem.models]).log())

    def fit(self, pilot: Trajectories, samples: dict[str, list[Tensor]]) -> None:
        """Take all scalings from pilot trajectories, and from prior samples by target and model."""
        self.features.fit(pilot, samples["parameters"])
        for quantity in self.wanted:
            quantity.map.fit(samples[quantity.target][quantity.index])
        for heads in (module for module in self.modules() if isinstance(module, Heads)):
            for quantity, head in zip(self.wanted, heads.densities, strict=True):
                if isinstance(head, BoundedMixtureHead):
                    head.fit(
                        quantity.map, samples[quantity.target][quantity.index], quantity.target, self.spec.posterior
                    )

    def truth(self, batch: Trajectories) -> Truth:
        return Truth(batch.model, [_true_point(quantity, batch) for quantity in self.wanted])

    def log_priors(self, batch: Trajectories) -> dict[str, Tensor]:
        """By target, ``[batch]``. A prediction's prior is unknown, and reported scores leave it out."""
        zero = torch.zeros_like(batch.log_prior)
        return {"model": self.log_model_prior[batch.model], "parameters": batch.log_prior, "prediction": zero}

    def stand_in_prior(self, batch: Trajectories) -> Tensor:
        """For the prediction, ``[batch]``: a standard normal in the head's space, which keeps rewards free of units."""
        total = torch.zeros_like(batch.log_prior)
        for quantity in self.wanted:
            if quantity.target == "prediction" and self.spec.posterior.kind != "bounded-mixture":
                z, log_det = _true_point(quantity, batch)
                log_prior = log_det[:, 0] - (z[:, 0].square() / 2 + HALF_LOG_2PI).sum(-1)
                total += log_prior.where(batch.model == quantity.index, 0.0)
        return total

    def assess(self, batch: Trajectories) -> Assessment:
        return self(self.features(batch.history()), self.truth(batch))

    def forward(self, features: Tensor, truth: Truth) -> Assessment:
        raise NotImplementedError

    def state(self, memory: EncoderMemory, latest: Tensor) -> tuple[State, Posteriors | None]:
        """The state after ``memory``, whose last experiment has the features ``latest``."""
        raise NotImplementedError

    def posteriors(self, memory: EncoderMemory) -> Posteriors:
        """The posteriors after ``memory``, a row for each history."""
        raise NotImplementedError

    def _log_posteriors(
        self, posteriors: Posteriors, truth: Truth, stages: int, rows: list[Tensor] | None = None
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """``log_q`` and ``negative_entropy`` of posteriors whose rows are ``[batch, stages]`` flattened.

        With ``rows``, each model's densities hold only those of the batch.
        """
        log_q: dict[str, Tensor] = {}
        negative_entropy: dict[str, Tensor] = {}
        if posteriors.log_models is not None:
            log_models = posteriors.log_models.unflatten(0, (-1, stages))
            log_q["model"] = log_models.gather(-1, truth.model[:, None, None].expand(-1, stages, 1))[..., 0]
            negative_entropy["model"] = (log_models.exp() * log_models).sum(-1).detach()
        for quantity, density, point in zip(self.wanted, posteriors.densities, truth.points, strict=True):
            point = point if rows is None else Point(*(x[rows[quantity.index]] for x in point))
            repeated = Point(*(x[:, None].expand(-1, stages, *x.shape[1:]).flatten(0, 1)[:, None] for x in point))
            log_prob = Quantity.log_prob(density, repeated).view(-1, stages)
            with torch.no_grad():
                estimate = density.negative_entropy()
            estimate = log_prob.detach() if estimate is None else estimate.view(-1, stages)
            for totals, values in ((log_q, log_prob), (negative_entropy, estimate)):
                if rows is None:
                    values = values.where((truth.model == quantity.index)[:, None], 0.0)
                else:
                    values = values.new_zeros(len(truth.model), stages).index_copy(0, rows[quantity.index], values)
                totals[quantity.target] = totals.get(quantity.target, 0.0) + values
        return log_q, negative_entropy


class SharedBelief(Belief):
    """One encoder and one set of heads for all stages. Only the posteriors' likelihood trains them."""

    encoder: AttentionEncoder

    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.encoder = AttentionEncoder(self.features, spec, [quantity.map.size for quantity in self.wanted])
        positions, found = self.features.positions, self.encoder.anchor_count
        self.heads = Heads(spec.encoder.width, found * positions, self.wanted, spec)
        # The actor gets the first anchor, and the first three of the second look if there is one.
        self.actor_anchors = [0, *range(found - HEADS + (found == HEADS), found - (found > HEADS))]
        self.anchor_count = len(self.actor_anchors) + sum(len(quantity.places) for quantity in self.wanted)
        peaks = sum(2 * quantity.map.size for quantity in self.wanted)
        models = len(spec.problem.models) if "model" in spec.targets else 0
        self.state_size = spec.encoder.width + peaks + models + self.anchor_count * positions + self.features.size
        self.state_size += pending_size(self.features)

    def fit(self, pilot: Trajectories, samples: dict[str, list[Tensor]]) -> None:
        super().fit(pilot, samples)
        self.encoder.fit(self.features(pilot.history()))

    def forward(self, features: Tensor, truth: Truth) -> Assessment:
        encoding = self.encoder(features)
        rows = self._rows_by_model(truth.model)
        posteriors = self._heads(encoding, rows)
        log_q, negative_entropy = self._log_posteriors(posteriors, truth, features.shape[1] + 1, rows)
        with torch.no_grad():
            posteriors = posteriors if rows is None else self._heads(encoding)
            known = self._summarize(encoding, posteriors, self.features.latest_by_stage(features))
            stages = torch.arange(features.shape[1], device=features.device)
            batch = self.spec.problem.batch
            summary, anchors, gains = (x[:, stages // batch * batch if batch > 1 else slice(-1)] for x in known)
            state = State(summary, anchors, gains, stages)
            state = state.with_pending(pending_by_stage(self.features, features), stages) if batch > 1 else state
        return Assessment(log_q, negative_entropy, state, posteriors)

    def state(self, memory: EncoderMemory, latest: Tensor) -> tuple[State, Posteriors | None]:
        encoding = self.encoder.recall(memory)
        posteriors = self._heads(encoding)
        stage = torch.full((1,), memory.stage, device=latest.device)
        return State(*self._summarize(encoding, posteriors, latest), stage), posteriors

    def masked_state(self, sums: Tensor, rows: list[Tensor], stage: Tensor, latest: Tensor) -> tuple[State, Posteriors]:
        """As :meth:`state`, with the same shapes at every stage, so that one compiled graph serves all."""
        encoding = self.encoder.recall_masked(sums, rows, stage)
        posteriors = self._heads(encoding)
        return State(*self._summarize(encoding, posteriors, latest), stage), posteriors

    def posteriors(self, memory: EncoderMemory) -> Posteriors:
        return self._heads(self.encoder.recall(memory))

    def _heads(self, encoding: Encoding, rows: list[Tensor] | None = None) -> Posteriors:
        posteriors = self.heads(encoding.hidden, encoding.anchors.flatten(2), rows)
        for i, frame in enumerate(encoding.frames):
            own = (x if rows is None else x[rows[self.wanted[i].index]] for x in frame)
            posteriors.densities[i] = Framed(posteriors.densities[i], Frame(*(x.flatten(0, 1) for x in own)))
        if grid := self.encoder.grid:
            trust = grid.trust(encoding.hidden).flatten(0, 1)
            posteriors.densities[0] = Gridded(grid, encoding.weights.flatten(0, 1), posteriors.densities[0], trust)
        return posteriors

    def _rows_by_model(self, model: Tensor) -> list[Tensor] | None:
        """Each model's rows, if it pays to score it on those alone.

        Their number is random, so a GPU would have to wait for it, and a compiled graph would be built again.
        """
        models = len(self.log_model_prior)
        if models == 1 or model.device.type != "cpu" or torch.compiler.is_compiling():
            return None
        rows = [(model == index).nonzero()[:, 0] for index in range(models)]
        return rows if all(len(own) for own in rows) else None

    def _summarize(self, encoding: Encoding, posteriors: Posteriors, latest: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shape = encoding.hidden.shape[:2]
        summary = [] if posteriors.log_models is None else [2 * posteriors.log_models.exp()]
        anchors = [encoding.anchors[:, :, i] for i in self.actor_anchors]
        for quantity, density in zip(self.wanted, posteriors.densities, strict=True):
            mean, log_scale = density.peak()
            summary += [mean, log_scale / 2]
            if quantity.places:
                values = quantity.map.inverse(mean).unflatten(0, shape)
                for block in quantity.places:
                    place = self.features.space.position(torch.stack([values[..., i] for i in block], -1))
                    anchors.append(place.clamp(-1, 1).float() * self.features.reach)
        parts = [encoding.hidden, torch.cat(summary, -1).unflatten(0, shape), *anchors, latest]
        gains = self.encoder.grid.gains(encoding.weights) if self.encoder.grid else encoding.weights
        return torch.cat(parts, -1), torch.stack(anchors, -2), gains


class StagewiseBelief(Belief):
    """The paper's: heads of their own for each stage, and the padded history as the state."""

    encoder: PaddedEncoder
    anchor_count = 0

    def __init__(self, spec: AgentSpec) -> None:
        super().__init__(spec)
        self.encoder = PaddedEncoder(self.features)
        self.heads = nn.ModuleDict({str(k): Heads(self._inputs(k), 0, self.wanted, spec) for k in self.stages})
        self.state_size = self.horizon + (self.horizon - 1) * self.encoder.step

    def forward(self, features: Tensor, truth: Truth) -> Assessment:
        encoding = self.encoder(features)
        scores = [self._log_posteriors(self._heads(encoding.hidden[:, k], k), truth, 1) for k in self.stages]
        log_q, negative_entropy = ({t: torch.cat([s[i][t] for s in scores], 1) for t in scores[0][i]} for i in (0, 1))
        before = Encoding(encoding.hidden[:, :-1], encoding.anchors[:, :-1], encoding.weights[:, :-1])
        return Assessment(
            log_q, negative_entropy, self._state(before, torch.arange(self.horizon, device=features.device))
        )

    def state(self, memory: EncoderMemory, latest: Tensor) -> tuple[State, Posteriors | None]:
        return self._state(self.encoder.recall(memory), torch.full((1,), memory.stage, device=latest.device)), None

    def posteriors(self, memory: EncoderMemory) -> Posteriors:
        return self._heads(self.encoder.recall(memory).hidden[:, 0], memory.stage)

    def _inputs(self, stage: int) -> int:
        return max(1, stage * self.encoder.step)  # stage 0 reads one zero, and learns the prior

    def _heads(self, hidden: Tensor, stage: int) -> Posteriors:
        return self.heads[str(stage)](hidden[:, None, : self._inputs(stage)], hidden[:, None, :0])

    def _state(self, encoding: Encoding, stage: Tensor) -> State:
        one_hot = F.one_hot(stage, self.horizon).float().expand(len(encoding.hidden), -1, -1)
        return State(
            torch.cat([one_hot, encoding.hidden[..., : -self.encoder.step]], -1),
            encoding.anchors,
            encoding.weights,
            stage,
        )
