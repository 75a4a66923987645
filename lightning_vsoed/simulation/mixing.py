"""Whether a batched function keeps its rows apart. A sum or a mean with no axis makes each depend on the others."""

import warnings
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import SimulationError, VsOEDWarning
from ..problem.distributions import ScipyDistribution, arguments_of
from ..seeding import seeded

KEPT = 5  # rows that stay as they are, where a function has no noise
REPEATS = 63  # copies of one such row, where it has noise
STANDARD_ERRORS = 6  # of the mean change in those copies; chance passes this once in ten million tries
# Changes as shares of an output's standard deviation. An ODE solver that takes its steps for the whole batch
# couples the rows too, but only by its own error.
DOUBTFUL, WRONG = 0.03, 0.2

#: From the indices of some rows of a fixed batch to the numbers that they give: ``[rows, stages, columns]``.
RowFunction = Callable[[Tensor], Tensor]


def as_matrix(outcomes: Iterable[Tensor | Distribution], count: int) -> Tensor:
    """Values, and the arguments of distributions, side by side: ``[count, columns]``."""
    tensors = []
    for argument in arguments_of(list(outcomes)):
        if not isinstance(argument, ScipyDistribution):
            tensors.append(argument.detach())
        elif argument.univariate:  # its quartiles stand for its arguments, which have no common name
            tensors += [argument.icdf(torch.full(argument.batch_shape, share)) for share in (0.25, 0.75)]
        elif hasattr(argument.frozen, "p"):
            tensors.append(torch.tensor(argument.frozen.p))
    batched = [x.reshape(count, -1).double() for x in tensors if x.shape[:1] == (count,)]
    return torch.cat([torch.zeros(count, 1), *batched], 1)


def require_separate_rows(function: RowFunction, inputs: Tensor, whole: Tensor, noisy: bool, role: str) -> None:
    """Give ``function`` the same rows among different others, and refuse it if they change.

    ``inputs [rows, columns]`` are the numbers in the fixed batch, and ``whole`` is what it gave for all of them.
    """
    finite = whole.nan_to_num(0.0, 0.0, 0.0).flatten(0, 1)
    scale = finite.std(0) + 1e-3 * finite.abs().mean(0)
    # The rows whose inputs are lowest and highest on the whole change a sum or a mean the most.
    lowest, *between, highest = inputs.argsort(dim=0, stable=True).argsort(0).sum(1).argsort().tolist()
    if noisy:
        changes = []
        for row in between[len(between) // 2], between[-1]:
            kept = torch.full((REPEATS,), row)
            first, *others = (_among(function, kept, other) for other in (lowest, highest, None))
            changes += [_change_in_mean(first - other) for other in others]
    else:
        kept = torch.tensor(between[:: len(between) // KEPT][:KEPT])
        results = [whole[kept], *(_among(function, kept, other) for other in (lowest, highest))]
        # A tensor that only seemed to have the batch as its first axis gives other columns in another batch.
        results = [x for x in results if x.shape == whole[kept].shape]
        # A largest or least value is set by one of the kept rows, until each stands among its own copies.
        apart = [_among(function, row[None], int(row)) for row in kept]
        results += [torch.cat(apart)] if all(x.shape[1:] == whole.shape[1:] for x in apart) else []
        changes = [(x - results[0]).abs().median(0).values for x in results]
    change = float((torch.stack(changes) / scale).nan_to_num(0.0, 0.0, 0.0).max())
    message = (
        f"{role}() mixes the rows of its batch: what it gives for one row changes with the other rows, by "
        f"{change:.2g} standard deviations. Each row is a simulation of its own. Give every sum, mean, max or softmax "
        "its axis, as in x.sum(-1), and keep the first axis when you index, as in x[:, 0]."
    )
    if change > WRONG:
        raise SimulationError(message)
    if change > DOUBTFUL:
        warnings.warn(f"{message} If it is a solver's error, tighten its tolerance.", VsOEDWarning, stacklevel=2)


def _among(function: RowFunction, kept: Tensor, other: int | None) -> Tensor:
    """What the rows ``kept`` give between copies of the row ``other``, or alone."""
    others = kept[:0] if other is None else torch.full_like(kept, other)
    with seeded("mixing"):
        return function(torch.cat([others, kept, others]))[len(others) :][: len(kept)]


def _change_in_mean(change: Tensor) -> Tensor:
    """Less what chance explains. The seed is the same, but a sampler that rejects can still shift the noise."""
    return (change.mean(0).abs() - STANDARD_ERRORS * change.std(0) / REPEATS**0.5).clamp(min=0)
