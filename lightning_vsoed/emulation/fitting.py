"""Fitting the network of one model. Short pilot fits choose the scales, the form of the law and the penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.fitting import minimize
from ..problem.distributions import draw_seed
from ..problem.variables import Named
from ..seeding import torch_seeded
from .calls import select
from .heads import Head
from .mixture import MixtureForm, ResultColumn
from .network import NetworkEnsemble
from .results import Returned
from .sampler import SamplerHead, column_choices, draw_matrix, richer_forms
from .solver import SolverHead, scale_choices

SAMPLER_LAYERS, SOLVER_LAYERS = (32, 32), (40, 40, 40)  # a solver's results have no noise to hide the network's error
BATCH, RATE = 256, 2e-2
#: Steps for 20,000 calls: to guide the calls, to choose the scales, the form and the penalty, and for the final fits.
STEPS = {"rough": 1200, "scale": 500, "form": 1200, "penalty": 3000, "sampler": 3000, "solver": 7000}
#: The precisions of a normal prior on the weights that a sampler's pilot tries. Short fits need less of one.
PRECISIONS, SHORT_PRECISION = (0.3, 1.2, 5.0, 20.0), 1.0
REPLICATES = 4  # networks fitted to random halves of the calls, whose spread is the emulator's error
VALIDATION, MOST_VALIDATION = 0.25, 4000  # the share and the number of calls that judge the pilots
CLEAR_GAIN = 0.01  # nats for each result, by which a choice must beat a simpler one


@dataclass
class Examples:
    """Calls by their named inputs, their features ``[features, calls]``, and what they returned."""

    inputs: Named
    x: Tensor
    results: dict[str, Returned]

    def __len__(self) -> int:
        return self.x.shape[1]

    def __getitem__(self, rows: Tensor) -> "Examples":
        return Examples(
            select(self.inputs, rows), self.x[:, rows], {name: own[rows] for name, own in self.results.items()}
        )

    def split(self, count: int) -> tuple["Examples", "Examples"]:
        """All but ``count`` random calls, and those."""
        order = torch.randperm(len(self))
        return self[order[count:]], self[order[:count]]


class _Pilot(NamedTuple):
    head: SamplerHead
    networks: NetworkEnsemble
    member: int  # the best of them
    losses: Tensor  # its loss for each validation call


def fit_sampler(
    head: SamplerHead, choices: list[list[ResultColumn]], examples: Examples, label: str | None
) -> tuple[SamplerHead, NetworkEnsemble]:
    """The head that the pilots choose, and its networks: one fitted to all the calls, and then the replicates."""
    train, validation = examples.split(min(MOST_VALIDATION, round(VALIDATION * len(examples))))
    heads = [replace(head, form=MixtureForm(tuple(own))) for own in _alternatives(choices)]
    best = _best_for_each_column(heads, SAMPLER_LAYERS, SHORT_PRECISION, train, validation, label)
    head = replace(head, form=MixtureForm(tuple(heads[i].form.columns[column] for column, i in enumerate(best))))

    def pilot(form: SamplerHead, networks: NetworkEnsemble, purpose: str, precisions: Sequence[float]) -> _Pilot:
        _train(networks, [form], train, purpose, precisions, label=label)
        targets = form.targets(validation.results).unbind(-2)
        each = [torch.stack([form.loss(x, y) for y in targets]).mean(0) for x in networks.predict(validation.x)]
        losses = torch.stack(each).nan_to_num(1e6, 1e6)
        member = int(losses.mean(1).argmin())
        return _Pilot(form, networks, member, losses[member])

    forms = [head, *richer_forms(head, len(examples))]
    chosen, *richer = (pilot(own, _started([own] * 2, SAMPLER_LAYERS, train), "form", PRECISIONS[::2]) for own in forms)
    for other in richer:
        chosen = other if _clearly_better(other.losses, chosen.losses) else chosen
    chosen = pilot(chosen.head, chosen.networks.copies(chosen.member, len(PRECISIONS)), "penalty", PRECISIONS)
    # All start from one network, so that their mixtures' components correspond.
    networks = chosen.networks.copies(chosen.member, 1 + REPLICATES)
    return chosen.head, _final(networks, chosen.head, examples, "sampler", PRECISIONS[chosen.member], label)


def rough_fit(examples: Examples) -> tuple[SamplerHead, list[Tensor]]:
    """One short fit of independent normals and categories to the draws of any simulator, and its layers."""
    choices = [column_choices(values, 0) for values in draw_matrix(examples.results).flatten(0, 1).T]
    heads = [SamplerHead((), False, MixtureForm(tuple(own))) for own in _alternatives(choices)]
    networks = _started(heads, SAMPLER_LAYERS, examples)
    _train(networks, heads, examples, "rough", [SHORT_PRECISION] * len(heads))
    pairs = zip(heads, networks.predict(examples.x), strict=True)
    losses = torch.stack([head.loss(x, head.targets(examples.results)[..., 0, :]).mean() for head, x in pairs])
    best = int(losses.nan_to_num(math.inf).argmin())
    return heads[best], networks.layers(best)


def fit_solver(head: SolverHead, examples: Examples, label: str | None) -> tuple[SolverHead, NetworkEnsemble]:
    """As :func:`fit_sampler`."""
    train, validation = examples.split(min(MOST_VALIDATION, round(VALIDATION * len(examples))))
    alternatives = _alternatives(scale_choices(head, examples.results))
    best = _best_for_each_column(
        [head.with_scales(x) for x in alternatives], SOLVER_LAYERS, 0.0, train, validation, label
    )
    head = head.with_scales([alternatives[i][column] for column, i in enumerate(best)])
    return head, _final(
        _started([head] * (1 + REPLICATES), SOLVER_LAYERS, examples), head, examples, "solver", 0.0, label
    )


def _alternatives(choices: list[list]) -> list[list]:
    """The first choice for every column, then the second, and so on. A column with no more choices has its first."""
    return [[own[i if i < len(own) else 0] for own in choices] for i in range(max(map(len, choices)))]


def _best_for_each_column(
    heads: Sequence[Head], layers: Sequence[int], precision: float, train: Examples, test: Examples, label: str | None
) -> list[int]:
    """Which of ``heads``, which differ only in their scales, predicts each column best."""
    networks = _started(heads, layers, train)
    if len(heads) > 1:
        _train(networks, heads, train, "scale", [precision] * len(heads), label=label)
    pairs = zip(heads, networks.predict(test.x), strict=True)
    losses = torch.stack([head.column_losses(x, head.targets(test.results)[..., 0, :]) for head, x in pairs], 1)
    losses = losses.nan_to_num(1e6, 1e6)
    best = losses.mean(-1).argmin(1).tolist()
    return [i if _clearly_better(own[i], own[0], errors=1) else 0 for own, i in zip(losses, best, strict=True)]


def _clearly_better(losses: Tensor, simpler: Tensor, errors: float = 1.5) -> bool:
    # A heavy tail gives a few enormous gains, which would swell the standard error as much as the mean.
    gains = (simpler - losses).clamp(-5, 5)
    return bool(gains.mean() > max(CLEAR_GAIN, errors * float(gains.std()) / math.sqrt(len(gains))))


def _started(heads: Sequence[Head], layers: Sequence[int], examples: Examples) -> NetworkEnsemble:
    linear, gain = zip(*(head.start(examples.x, head.targets(examples.results)) for head in heads), strict=True)
    return NetworkEnsemble(torch.stack(linear), torch.stack(gain)[..., None], layers)


def _final(
    networks: NetworkEnsemble, head: Head, examples: Examples, purpose: str, precision: float, label: str | None
) -> NetworkEnsemble:
    """A fit to a random half differs from the fit to all by as much as that differs from the truth."""
    count = len(examples)
    halves = [torch.randperm(count)[: count // 2][torch.arange(count) % (count // 2)] for _ in range(REPLICATES)]
    rows = torch.stack([torch.arange(count), *halves])
    # The penalty pulls towards the linear model, whose own error the replicates would miss if they all shared it.
    targets, seed = head.targets(examples.results), draw_seed()
    with torch.no_grad():
        linear = []
        for own in rows:
            with torch_seeded(seed):
                linear.append(head.start(examples.x[:, own], targets[..., own])[0])
        networks.linear.add_(torch.stack(linear) - linear[0])
    # The same prior weighs twice as much against half of the calls.
    _train(networks, [head], examples, purpose, [precision] + [2 * precision] * REPLICATES, rows, label)
    return networks


def _train(
    networks: NetworkEnsemble,
    heads: Sequence[Head],
    examples: Examples,
    purpose: str,
    precisions: Sequence[float],
    rows: Tensor | None = None,
    label: str | None = None,
) -> None:
    """``heads`` has one head for all members, or one for each. ``rows [members, count]`` are each member's calls."""
    members, calls = len(networks), len(examples)
    rows = torch.arange(calls).expand(members, -1) if rows is None else rows
    targets = torch.stack([head.targets(examples.results) for head in heads], -3)  # [..., heads, draws, calls]
    draws, shape = targets.shape[-2], targets.shape[:-3]
    # Rows first, so that a minibatch is gathered from contiguous memory.
    x, targets = examples.x.T.contiguous(), targets.flatten(-3).flatten(0, -2).T.contiguous()
    first = (torch.arange(members)[:, None] % len(heads)) * draws * calls
    penalties, batch = torch.tensor(precisions) / (2 * calls * draws), min(BATCH, calls)

    def loss() -> Tensor:
        chosen = rows.gather(1, torch.randint(calls, (members, batch)))
        drawn = first + chosen + (calls * torch.randint(draws, chosen.shape) if draws > 1 else 0)
        outputs = networks(x[chosen].mT).transpose(0, 1).flatten(1)
        total = heads[0].loss(outputs, targets[drawn.flatten()].T.contiguous().view(*shape, -1)).sum() / batch
        return total + penalties @ networks.squared_weights() if any(precisions) else total

    steps, limit = round(STEPS[purpose] * min(1.5, max(0.5, (calls / 20_000) ** 0.25))), math.sqrt(members)
    minimize(networks.parameters(), loss, steps, rate=RATE, warmup=100, beta2=0.99, max_norm=limit, label=label)
