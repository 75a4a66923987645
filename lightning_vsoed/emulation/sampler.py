"""Learning the law of a simulator that returns noisy results."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Normal, constraints

from ..problem.dependent import JointPart
from ..problem.variables import Named
from .heads import Head, ResultName
from .mixture import LearnedResults, MixtureForm, ResultColumn
from .network import linear_fit
from .results import Returned
from .scales import candidate_scales

MOST_CATEGORIES = 8  # whole numbers from 0 that take more values are counts
SPREAD_GAIN = 0.3  # makes the log deviations stiffer than the means, since they overfit sooner
COMMON = 0.01  # the share of results, and 5 at least, from which a value at an end is a limit and no accident


@dataclass(frozen=True)
class SamplerHead(Head):
    names: tuple[ResultName, ...]
    wide: bool
    form: MixtureForm

    @property
    def size(self) -> int:
        return self.form.components * sum(self.form.sizes)

    @property
    def widenable(self) -> int:
        form = self.form
        return len(form.columns) if form.components == 1 and not form.correlated and not form.categories else 0

    def targets(self, results: dict[str, Returned]) -> Tensor:
        return self.form.encode(draw_matrix(results).transpose(0, 1)).transpose(1, 2)

    def start(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        form, count = self.form, len(self.form.normal)
        linear, gain = torch.zeros(sum(form.sizes), form.components, len(x) + 1), torch.ones(sum(form.sizes))
        values = targets[0, form.normal]
        fitted, _ = linear_fit(x, values.mean(1))
        sd = (values - (fitted[:, :-1] @ x + fitted[:, -1:])[:, None]).square().mean((1, 2)).sqrt().clamp(min=1e-4)
        # Components start apart, and somewhat narrower than the whole.
        offsets = torch.randn(count, form.components) * (0.6 if form.components > 1 else 0.0)
        linear[:count], gain[:count] = fitted[:, None], sd
        gain[count : 2 * count] = SPREAD_GAIN
        linear[:count, :, -1] += sd[:, None] * offsets
        linear[count : 2 * count, :, -1] = (sd * (0.7 if form.components > 1 else 1.0)).log()[:, None]
        if form.components > 1:
            logits = slice(sum(form.sizes[:3]), -1)
            linear[logits, :, -1] = 2.0 * (-1) ** (
                torch.arange(form.components) + torch.arange(len(linear))[logits, None]
            )
        return linear.flatten(0, 1), gain.repeat_interleave(form.components)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -self.form.log_prob(self.form.read(outputs), targets)

    def column_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        form = self.form
        terms = torch.cat(form.terms(form.read(outputs), targets))[:, 0]
        return -terms[torch.tensor(form.normal + form.categories).argsort()]

    def distance(self, outputs: Tensor, others: Tensor, targets: Tensor) -> Tensor:
        drawn = self.form.encode(self.form.sample(self.form.read(outputs), self.dtype))
        # The variance of the log ratio, bounded so that a rare draw in a tail does not decide it.
        return (4 * ((self.loss(outputs, drawn) - self.loss(others, drawn)) / 4).tanh()).square().nan_to_num(0.0)

    def location_and_noise(self, outputs: Tensor, inputs: Named) -> tuple[Tensor, Tensor]:
        law = self.form.read(outputs)
        return law.mean[:, 0], law.sd[:, 0]

    def distributions(self, outputs: Tensor, inputs: Named, variance: Tensor | None) -> dict[str, Distribution]:
        form, law = self.form, self.form.read(outputs)
        if variance is not None:
            law = law._replace(sd=(law.sd.square() + variance[:, None]).sqrt())
        starts = [sum(own.size for own in self.names[:i]) for i in range(len(self.names))]
        places = {own: range(start, start + own.size) for own, start in zip(self.names, starts, strict=True)}
        if form.components == 1 and not form.correlated:  # torch's own families have faster paths in the planner
            plain = {own.name: self._plain(law, own, columns) for own, columns in places.items()}
            if all(found is not None for found in plain.values()):
                return plain
        joint = LearnedResults(form, law, self.dtype)
        return {own.name: JointPart(joint, at.start, own.shape, self._support(own, at)) for own, at in places.items()}

    def _plain(self, law: Any, own: ResultName, places: range) -> Any:
        form, columns = self.form, [self.form.columns[i] for i in places]

        def shaped(x: Tensor) -> Tensor:
            return x.T.reshape(-1, *own.shape)

        if all(c.kind == "real" and c.scale.kind == "linear" and not c.has_intervals for c in columns):
            first = form.normal.index(places.start)
            mean, sd = (x[first : first + own.size, 0].to(self.dtype) for x in (law.mean, law.sd))
            centre, spread = mean.new_tensor([[c.scale.centre, c.scale.spread] for c in columns]).T[..., None]
            return Normal(shaped(centre + spread * mean), shaped(spread * sd), validate_args=False)
        if any(column.kind != "category" for column in columns):
            return None
        chances = [law.log_chances[form.categories.index(i)][:, 0] for i in places]
        if all(column.levels == 2 for column in columns):
            return Bernoulli(logits=shaped(torch.stack([x[1] - x[0] for x in chances])), validate_args=False)
        return None if own.shape else Categorical(logits=chances[0].T, validate_args=False)

    def _support(self, own: ResultName, places: range) -> Any:
        columns = [self.form.columns[i] for i in places]
        if all(column.levels == 2 for column in columns):
            return constraints.boolean
        low, high = torch.tensor([column.bounds for column in columns], dtype=torch.float64).T
        kind = constraints.interval if any(c.kind == "real" for c in columns) else constraints.integer_interval
        return kind(low.view(own.shape), high.view(own.shape))


def draw_matrix(results: dict[str, Returned]) -> Tensor:
    """``[calls, draws, columns]``."""
    count = min(own.draw_count for own in results.values())
    parts = [own.draws(count) for own in results.values()]
    return torch.cat([x.reshape(len(x), count, -1) for x in parts], -1)


def column_choices(values: Tensor, labels: int) -> list[ResultColumn]:
    """The ways to describe a column with these ``values``, one for each scale. It may have declared ``labels``."""
    low, high = (float(end) for end in values.aminmax())

    def common(value: float) -> bool:
        return int((values == value).sum()) >= max(5, COMMON * len(values))

    if not values.equal(values.round()) or max(-low, high) > 2**52:
        floor, ceiling = (end if common(end) and low < high else None for end in (low, high))
        scales = [scale for scale in candidate_scales(values) if scale.unit > 0 or (floor, ceiling) == (None, None)]
        return [ResultColumn("real", scale, 0, floor, ceiling) for scale in scales]
    if labels or (low >= 0 and (high <= 1 or (high < MOST_CATEGORIES and common(high)))):
        return [ResultColumn("category", levels=labels or max(2, int(high) + 1))]
    return [ResultColumn("count", scale, 0, 0.0 if low >= 0 else None) for scale in candidate_scales(values, True)]


def richer_forms(head: SamplerHead, calls: int) -> list[SamplerHead]:
    """Laws with more freedom than one independent normal or category for each column, the simplest first."""
    form = head.form
    related = len(form.normal) > 1
    forms = [replace(form, correlated=True)] if related else []
    if len(form.columns) > 1 or form.normal:
        # Categories that go with other columns take up components of their own.
        components = (4 if calls >= 1000 else 2) + 2 * (len(form.columns) > 1)
        forms.append(replace(form, components=components, correlated=related))
    return [replace(head, form=own) for own in forms]
