"""Whether a problem's likelihood fits a grid, and its table if it does."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtri

from ..inference.likelihood import CHUNK, ModelLikelihood
from ..networks.agent import Agent, Follower
from ..networks.grid import Grid, lattice
from ..networks.settings import GridSpec
from ..networks.standardize import Standardizer
from ..problem.choice import Choice
from ..problem.distributions import unvalidated
from ..problem.spaces import Interval
from ..problem.variables import unpack
from ..simulation.simulator import Simulator

MOST_CELLS = 4096  # each simulated experiment updates them all
MOST_CHOICES, MOST_CONTINUOUS = 1024, 2  # design variables: the combinations of choices, and those with a range
FEWEST_KNOTS = 32  # along a continuous design variable, on average
FEWEST_SHARED = 4  # along the smoother of two, which gives its knots up to the other
SCANNED = 512  # designs whose gain is computed at each decision, at most
FEWEST_CELLS_LEFT = 3.0  # effective cells in the last posterior; with fewer, the last designs would be chosen blindly


@dataclass(frozen=True)
class TableSize:
    """Limits on a grid and its table."""

    entries: int
    parameters: int
    coarsest: float  # a cell's width, in the standard deviations that the Fisher information allows at the end
    interpolated: bool
    worst_error: float  # nats by which the tabulated posterior may differ from the exact one on the same points


#: Tried in turn. The large table makes a policy file of up to 50 MB and not 10, and is slower to train with.
#: If its interpolation is not accurate, its designs are too far apart to choose well from.
SMALL, LARGE = TableSize(2**20, 4, 3.0, False, 0.1), TableSize(2**22, 6, 10.0, True, 0.04)


def plan_grid(likelihood: ModelLikelihood, size: TableSize) -> GridSpec | None:
    """Share the cells among the parameters by how much each can be learned. ``None`` if they would be too coarse."""
    simulator, space = likelihood.simulator, likelihood.simulator.problem.design
    values = [len(p.space.values) if isinstance(p.space, Choice) else 0 for p in space.parts for _ in p.names]
    choices, continuous = math.prod(filter(None, values)), values.count(0)
    scale = Standardizer(likelihood.model.prior.variables)
    small_enough = scale.size <= size.parameters and choices <= MOST_CHOICES and continuous <= MOST_CONTINUOUS
    if not (small_enough and _is_plain(simulator)) or any(scale.counts):
        return None
    scale.fit(likelihood.prior_draws(4096))
    wanted, varying = _cells_wanted(likelihood, scale)
    if not wanted:
        return None
    # As many cells as are allowed, but past 256 of them none narrower than half a standard deviation.
    narrowest, coarse = ((math.prod(wanted) / count) ** (1 / scale.size) for count in (MOST_CELLS, 256))
    width = max(narrowest, min(0.5, coarse))
    cells = _within_budget(wanted) if size.interpolated else tuple(max(2, int(count / width)) for count in wanted)
    room = size.entries // (math.prod(cells) * sum(variable.size for variable in simulator.observations) * choices)
    if width > size.coarsest or room < FEWEST_KNOTS**continuous:
        return None
    if size.interpolated and continuous == 2:
        slopes = _slopes(likelihood, [slot for slot, count in enumerate(values) if not count])
        knots, scanned = (_shared(n, slopes, values) for n in (room, max(FEWEST_SHARED**2, SCANNED // choices)))
        return GridSpec(cells, knots, tuple(map(min, knots, scanned)), varying, True)
    knots = tuple(count or min(4096, int(room ** (1 / continuous))) for count in values)
    scanned = tuple(
        count or min(n, max(4, int((SCANNED / choices) ** (1 / continuous))), max(128, n // 4))
        for count, n in zip(values, knots, strict=True)
    )
    return GridSpec(cells, knots, scanned, varying, size.interpolated)


def _is_plain(simulator: Simulator) -> bool:
    """Whether a result depends on the parameters and on its own design alone, and any design may come at any time."""
    spec = simulator.spec
    boxed = all(isinstance(part.space, Interval | Choice) for part in simulator.problem.design.parts)
    return boxed and not (spec.ordered or spec.constraints or spec.context or spec.batch > 1)


def _cells_wanted(likelihood: ModelLikelihood, scale: Standardizer) -> tuple[list[float], bool]:
    """Along each parameter, the cells that would be one posterior standard deviation wide; and if the noise varies."""
    simulator, space = likelihood.simulator, likelihood.simulator.problem.design
    designs = space.random(torch.zeros(256, 0, space.size, dtype=torch.float64))
    quantiles, step = 0.05 + 0.9 * torch.rand(128, scale.size, dtype=torch.float64), 1e-3
    mean, spread = _moments(likelihood, scale.inverse(ndtri(quantiles)), designs)
    if not (spread > 0).all():
        return [], False
    wanted = []
    for shift in step * torch.eye(scale.size):
        moved, _ = _moments(likelihood, scale.inverse(ndtri(quantiles + shift)), designs)
        fisher = ((moved - mean) / (step * spread)).square().sum(1).amax(0).median()  # at each point's best design
        # A quantile's prior is uniform, with a precision of 12. The parameters share the experiments.
        wanted.append(math.sqrt(12 + float(fisher) * simulator.spec.horizon / scale.size))
    varying = any(v.kind != "binary" for v in simulator.observations) and not spread.eq(spread[:1, :, :1]).all()
    return wanted, bool(varying)


def _slopes(likelihood: ModelLikelihood, slots: list[int]) -> list[float]:
    """Along each of these slots of an action, the root mean square slope of the result, in units of its noise."""
    space, draws, step = likelihood.simulator.problem.design, likelihood.prior_draws(64), 1e-3
    past = torch.zeros(256, 0, space.size, dtype=torch.float64)
    actions = space.encode(space.random(past), past)
    mean, spread = _moments(likelihood, draws, space.decode(actions, past))
    slopes = []
    for slot in slots:
        moved = actions.clone()
        moved[:, slot] -= step * moved[:, slot].sign()
        change = (_moments(likelihood, draws, space.decode(moved, past))[0] - mean) / spread
        slopes.append(float(change.nan_to_num(0.0, 0.0, 0.0).square().mean().sqrt()) / step + 1e-9)
    return slopes


def _shared(total: int, slopes: list[float], values: list[int]) -> tuple[int, ...]:
    """About ``total`` knots for two continuous design variables, in the ratio of their slopes. A choice has its own."""
    first = min(max(FEWEST_SHARED, round(math.sqrt(total * slopes[0] / slopes[1]))), total // FEWEST_SHARED)
    counts = iter((first, total // first))
    return tuple(count or next(counts) for count in values)


def _within_budget(wanted: list[float]) -> tuple[int, ...]:
    """Add cells along the parameter whose cells are widest, for as long as there is room."""
    cells = [2] * len(wanted)
    while roomy := [i for i, count in enumerate(cells) if math.prod(cells) // count * (count + 1) <= MOST_CELLS]:
        cells[max(roomy, key=lambda i: wanted[i] / cells[i])] += 1
    return tuple(cells)


@torch.no_grad()
def tabulate(agent: Agent, likelihood: ModelLikelihood) -> bool:
    """Fill the agent's grid. Returns whether it gives the pilot's posteriors closely enough."""
    grid, features = _grid_of(agent), agent.belief.features
    spec, space = grid.spec, agent.space
    draws = _place_points(agent, likelihood)
    index = lattice(spec.knots)
    actions = (2 * index.double() / (grid.knots - 1) - 1).where(grid.continuous, index.double())
    mean, spread = _moments(likelihood, draws, space.decode(actions, actions.new_zeros(len(actions), 0, space.size)))
    binary, centre, scale = torch.tensor(grid.binary)[:, None], features.centre[:, None], features.scale[:, None]
    if not (mean + spread).isfinite().all() or not (binary | (spread > 0)).all():
        return False
    scanned_knots = (lattice(spec.scanned) * (grid.knots - 1) / (torch.tensor(spec.scanned) - 1)).round().long()
    rows = (scanned_knots * grid.knot_strides).sum(-1)
    grid.fill(mean.where(binary, (mean - centre) / scale).float(), (spread / scale).float(), rows)
    grid.actions.copy_(actions[rows])

    history = likelihood.simulator.pilot()[:32].history()
    exact = (likelihood.log_prob(draws.expand(len(history), -1, -1), history) + grid.log_prior).softmax(-1)
    tabulated = grid.weights(grid.evidence(features(history)).sum(1))
    error = torch.xlogy(exact, exact / tabulated).sum(-1).mean()
    return bool(error < (LARGE if spec.interpolated else SMALL).worst_error)


def _place_points(agent: Agent, likelihood: ModelLikelihood) -> Tensor:
    """Give each cell its point and its prior mass. Returns the points in the problem's units."""
    grid, quantity, prior = _grid_of(agent), agent.belief.wanted[0], likelihood.model.prior
    # Each point has a place of its own in its cell, so a parameter is seen at more values than it has cells.
    within = torch.quasirandom.SobolEngine(len(grid.cells), True, 0).draw(len(grid.points)).clamp(0.01, 0.99)
    within = within[torch.randperm(len(within))] if len(grid.cells) > 1 else torch.tensor(0.5)
    z = ndtri((lattice(grid.spec.cells) + within).double() / grid.cells)
    draws = quantity.map.inverse(z)
    values = {name: x.to(prior.dtypes[name]) for name, x in unpack(prior.variables, draws).items()}
    log_prior = prior.log_prob(values, len(z)) - quantity.map(draws)[1] + z.square().sum(-1) / 2
    grid.points.copy_(z)
    grid.log_prior.copy_(log_prior.nan_to_num(-math.inf, -math.inf).log_softmax(0).clamp(min=-100))
    return draws


@torch.no_grad()
def cells_left(agent: Agent, simulator: Simulator) -> float:
    """The effective number of cells, exp(entropy), in the last posterior of the untrained agent, which is greedy."""
    grid, history = _grid_of(agent), simulator.roll_out(Follower(agent), 32, "train").history()
    weights = grid.weights(grid.evidence(agent.features(history)).sum(1))
    return float(torch.special.entr(weights).sum(-1).mean().exp())


def _grid_of(agent: Agent) -> Grid:
    grid = agent.belief.encoder.grid
    assert isinstance(grid, Grid)
    return grid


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
