"""Whether a problem's likelihood fits a grid, and its table if it does."""

import math

import torch
from torch import Tensor
from torch.special import ndtri

from ..inference.likelihood import CHUNK, ModelLikelihood
from ..networks.belief import SharedBelief
from ..networks.grid import lattice
from ..networks.settings import GridSpec
from ..networks.standardize import Standardizer
from ..problem.choice import Choice
from ..problem.distributions import unvalidated
from ..problem.spaces import Interval
from ..problem.variables import unpack

MOST_CELLS = 4096  # each simulated experiment updates them all
MOST_ENTRIES = 2**20  # of the table, which adds up to 10 MB to a policy file
MOST_CHOICES, MOST_PARAMETERS = 1024, 4
COARSEST = 3.0  # a cell's width, in standard deviations of the last posterior
WORST_ERROR = 0.1  # nats by which the tabulated posterior may differ from the exact one on the same points


def plan_grid(likelihood: ModelLikelihood) -> GridSpec | None:
    """Share the cells among the parameters by how much each can be learned. ``None`` if they would be too coarse."""
    simulator, spec, model = likelihood.simulator, likelihood.simulator.spec, likelihood.model
    space, observed = simulator.problem.design, sum(variable.size for variable in simulator.observations)
    values = [len(p.space.values) if isinstance(p.space, Choice) else 0 for p in space.parts for _ in p.names]
    scale = Standardizer(model.prior.variables)
    plain = all(isinstance(part.space, Interval | Choice) for part in space.parts) and not spec.ordered
    plain &= not (spec.constraints or spec.context or spec.batch > 1 or any(scale.counts))
    choices, free = math.prod(filter(None, values)), values.count(0)
    if not plain or scale.size > MOST_PARAMETERS or choices > MOST_CHOICES or free > 2:
        return None
    scale.fit(likelihood.prior_draws(4096))
    designs = space.random(torch.zeros(256, 0, space.size, dtype=torch.float64))
    places, step = 0.05 + 0.9 * torch.rand(128, scale.size, dtype=torch.float64), 1e-3
    mean, spread = _moments(likelihood, scale.inverse(ndtri(places)), designs)
    if not (spread > 0).all():
        return None
    wanted = []
    for shift in step * torch.eye(scale.size):
        moved, _ = _moments(likelihood, scale.inverse(ndtri(places + shift)), designs)
        fisher = ((moved - mean) / (step * spread)).square().sum(1).amax(0).median()  # at each place's best design
        wanted.append(math.sqrt(12 + float(fisher) * simulator.spec.horizon / scale.size))
    width = max(
        (math.prod(wanted) / MOST_CELLS) ** (1 / scale.size), min(0.5, (math.prod(wanted) / 256) ** (1 / scale.size))
    )
    cells = tuple(max(2, int(count / width)) for count in wanted)
    room = MOST_ENTRIES // (math.prod(cells) * observed * choices)
    if width > COARSEST or room < 32**free:
        return None
    knots = tuple(count or min(4096, int(room ** (1 / free))) for count in values)
    scanned = tuple(
        count or min(n, max(4, int((512 / choices) ** (1 / free))), max(128, n // 4))
        for count, n in zip(values, knots, strict=True)
    )
    varying = any(v.kind != "binary" for v in simulator.observations) and not spread.eq(spread[:1, :, :1]).all()
    return GridSpec(cells, knots, scanned, bool(varying))


@torch.no_grad()
def tabulate(belief: SharedBelief, likelihood: ModelLikelihood) -> bool:
    """Fill the belief's grid. Returns whether it gives the pilot's posteriors closely enough."""
    grid, features, quantity = belief.encoder.grid, belief.features, belief.wanted[0]
    assert grid is not None
    spec, space = grid.spec, features.space
    # Each point has a place of its own in its cell, so a parameter is seen at more values than it has cells.
    within = torch.quasirandom.SobolEngine(len(spec.cells), True, 0).draw(len(grid.points)).clamp(0.01, 0.99)
    within = within[torch.randperm(len(within))] if len(spec.cells) > 1 else torch.tensor(0.5)
    z = ndtri((lattice(spec.cells) + within).double() / grid.cells)
    draws = quantity.map.inverse(z)
    prior = likelihood.model.prior
    values = {name: x.to(prior.dtypes[name]) for name, x in unpack(prior.variables, draws).items()}
    log_prior = prior.log_prob(values, len(z)) - quantity.map(draws)[1] + z.square().sum(-1) / 2
    grid.points.copy_(z)
    grid.log_prior.copy_(log_prior.nan_to_num(-math.inf, -math.inf).log_softmax(0).clamp(min=-100))

    index = lattice(spec.knots)
    choice = torch.tensor([isinstance(part.space, Choice) for part in space.parts for _ in part.names])
    actions = index.double().where(choice, 2 * index.double() / (grid.knots - 1) - 1)
    mean, spread = _moments(likelihood, draws, space.decode(actions, actions.new_zeros(len(actions), 0, space.size)))
    binary, centre, scale = torch.tensor(grid.binary)[:, None], features.centre[:, None], features.scale[:, None]
    if not (mean + spread).isfinite().all() or not (binary | (spread > 0)).all():
        return False
    rows = (
        (lattice(spec.scanned) * (grid.knots - 1) / (torch.tensor(spec.scanned) - 1)).round().long() * grid.knot_strides
    ).sum(-1)
    grid.fill(mean.where(binary, (mean - centre) / scale).float(), (spread / scale).float(), rows)
    grid.actions.copy_(actions[rows])

    history = likelihood.simulator.pilot()[:32].history()
    exact = (likelihood.log_prob(draws.expand(len(history), -1, -1), history) + grid.log_prior).softmax(-1)
    tabulated = grid.weights(grid.evidence(features(history)).sum(1))
    return bool((torch.xlogy(exact, exact / tabulated)).sum(-1).mean() < WORST_ERROR)


def _moments(likelihood: ModelLikelihood, draws: Tensor, designs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the result, ``[designs, observed, draws]``; 0 for one that is not known."""
    empty, means, spreads = likelihood.simulator.pilot()[:1].history(0), [], []
    with unvalidated():
        for part in designs.split(max(1, CHUNK // len(draws))):
            found = likelihood.distribution(draws[None], part[None], empty)
            mean, variance = found.moments(found.draw())
            means.append(mean.double())
            spreads.append(variance.sqrt().expand_as(mean))
    return torch.cat(means), torch.cat(spreads)
