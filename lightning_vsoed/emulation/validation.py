"""Measuring a learned likelihood on its held-out calls."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..problem.variables import Variable
from ..seeding import torch_seeded
from .accuracy import LEVEL, ColumnAccuracy, ModelAccuracy
from .fitting import Examples
from .likelihood import LearnedLikelihood
from .network import NetworkEnsemble
from .sampler import SamplerHead, draw_matrix
from .solver import SolverHead

DRAWS = 199  # of the learned law, among which a held-out result is ranked
MOST_NUMBERS = 4_000_000  # in those draws; with very many columns, fewer calls are used


def measure(
    likelihood: LearnedLikelihood, networks: NetworkEnsemble, test: Examples, estimate: float, shared: float
) -> ModelAccuracy:
    """The first of ``networks`` is the emulator, and the others were fitted to halves of its calls.

    ``estimate`` is the squared error by their spread, and ``shared`` the number of experiments that share an error.
    """
    spec, head = likelihood.spec, likelihood.spec.head
    names = [column for own in head.names for column in Variable(own.name, own.shape).columns]
    test = test[torch.arange(len(test))[: max(50, MOST_NUMBERS // (DRAWS * len(names)))]]
    outputs = networks.predict(test.x)
    plain = _draws(head.distributions(outputs[0], test.inputs, None))
    if isinstance(head, SolverHead):
        targets = head.targets(test.results)[..., 0, :]
        squares = torch.stack([head.distance(own, targets[0], targets) for own in outputs]).mean(1)
        whole, half = float(squares[0]), float(squares[1:].mean())
        errors, learned_as = _solver_columns(head, (outputs[0] - targets[0]) / targets[1])
    else:  # the variance of an estimate doubles with half of the data
        assert isinstance(head, SamplerHead)
        whole, half = estimate, 2 * estimate
        others = torch.stack([_draws(head.distributions(own, test.inputs, None)).mean(0) for own in outputs[1:]])
        variance = plain.var(0) + 0.1 * plain.var(0).median(0).values + 1e-300
        errors, learned_as = ((others - plain.mean(0)).square() / variance).mean((0, 1)).sqrt().tolist(), _laws(head)

    nuisance = torch.randn(len(test), spec.directions) if spec.directions else None
    coverage = _coverage(_draws(likelihood.predict(test.inputs, nuisance)), draw_matrix(test.results))
    noise = plain.std(0).median(0).values.tolist()
    return ModelAccuracy(
        kind="solver" if spec.solver else "sampler",
        held_out=len(test),
        error=math.sqrt(whole),
        error_with_half=math.sqrt(half),
        widening=math.sqrt(1 + shared * whole / len(names)),
        carried_as="nuisance" if spec.directions else "noise" if spec.variances else "nothing",
        columns=[ColumnAccuracy(*row) for row in zip(names, learned_as, noise, errors, coverage, strict=True)],
    )


def _draws(distributions: dict[str, Distribution]) -> Tensor:
    """``[draws, rows, columns]``, with the same noise every time."""
    with torch_seeded("validation"):
        parts = [own.sample(torch.Size([DRAWS])).double() for own in distributions.values()]
    return torch.cat([x.reshape(*x.shape[:2], -1) for x in parts], -1)


def _coverage(draws: Tensor, results: Tensor) -> list[float]:
    """The share of ``results [rows, draws, columns]`` in the central interval. Ties are ranked at random."""
    inside = []
    for result in results.unbind(1)[:8]:
        tied = draws.isclose(result, rtol=2e-7, atol=0)
        rank = ((draws < result) & ~tied).sum(0) + torch.rand(result.shape) * (tied.sum(0) + 1)
        inside.append((rank / (len(draws) + 1) - 0.5).abs() < LEVEL / 2)
    return torch.stack(inside).double().mean((0, 1)).tolist()


def _solver_columns(head: SolverHead, errors: Tensor) -> tuple[list[float], list[str]]:
    """For each column, the error of all its arguments together, and its family."""
    squares = {own.name: torch.zeros(own.size) for own in head.names}
    rows, described = iter(errors.square().mean(1)), {}
    for argument in head.arguments:
        name = argument.observation.name
        for column in range(len(argument.scales)):
            squares[name][column] += next(rows)
        if argument.is_location:
            kinds = [f"{argument.name} on a {scale.kind} scale" for scale in argument.scales]
            described[name] = [f"{argument.family}, {kind}" for kind in kinds or ["known"] * argument.observation.size]
    return torch.cat(list(squares.values())).sqrt().tolist(), [x for own in head.names for x in described[own.name]]


def _laws(head: SamplerHead) -> list[str]:
    form, laws = head.form, []
    for column in form.columns:
        if column.kind == "category":
            law = "yes/no" if column.levels == 2 else f"one of {column.levels}"
        else:
            law = f"{'count, ' * (column.kind == 'count')}normal on a {column.scale.kind} scale"
            law += ", with a limit" * (column.kind == "real" and column.has_intervals)
            law += ", correlated" * form.correlated
        laws.append(law + f", in a mixture of {form.components}" * (form.components > 1))
    return laws
