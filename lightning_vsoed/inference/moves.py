"""Metropolis-Hastings steps that spread resampled particles out again, and leave their distribution as it is.

There are three kinds. An independence step proposes from a mixture that is fitted to the particles, and renews
most posteriors at once. A random-walk step serves where no mixture fits. An outside proposal, such as a policy's
posterior, may add a step of its own. All rows of a batch use the same random numbers, and each stops by its own
progress.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.mixture import GaussianMixture, fit_mixture
from ..problem.trajectories import History
from ..seeding import seeded, torch_seeded
from .coordinates import Coordinates
from .linearised import can_linearise, linearised_posterior
from .path import TemperingPath

#: ``proposal(history, model, parameters [batch, count, columns])`` gives as many other draws of the parameters,
#: and the log of its density at the given ones less that at the new: -inf where it has no draw to offer.
OutsideProposal = Callable[[History, int, Tensor], tuple[Tensor, Tensor]]
Key = tuple[int | str, ...]

# The accepted steps wanted of each particle, each as long as the posterior is wide. About a fifth then stay put.
WANTED_STEPS = 1.5
MOST_COMPONENTS, EM_STEPS = 8, 5
POINTS_PER_COMPONENT = 40  # that the first steps of the fit use
STEPS_PER_FIT = 4  # the most independence steps from one mixture
# Below these acceptance rates one component gives way to several, and several give way to the random walk.
LEAST_WITH_ONE, LEAST_WITH_SEVERAL = 0.4, 0.1
PARTIAL_STEP = 0.3  # what an independence step counts for if it leaves discrete coordinates as they are
MOST_WALK_STEPS = 60
STEP_SCALE = 2.38 / 2**0.5  # optimal for differential evolution on a Gaussian target (ter Braak, 2006)
SHORTEST_STEP = 3.5  # the log of the factor by which a step may be shorter, for ridges thinner than the set
WHOLE_DIFFERENCE = 0.15  # the share of steps that take a whole difference, which leads from one mode to another
LOCAL_DECADES = 4  # over which a local step's length varies, since the width of its mode is not known
OUTSIDE_DRAWS = 1_024  # the most for each row, as a network is slow


@dataclass
class Chains:
    """Equally weighted particles, each the state of a Markov chain. ``move`` changes them in place."""

    coordinates: Coordinates
    path: TemperingPath
    points: Tensor  # [batch, size, count]
    terms: Tensor  # of the path

    def __post_init__(self) -> None:
        self.log_prior = self.coordinates.log_prior(self.points, self.coordinates.draws(self.points))
        #: For each row, the steps that are still wanted.
        self.wanted = torch.full((len(self.points),), WANTED_STEPS, dtype=torch.float64)

    def move(self, key: Key, outside: OutsideProposal | None = None, irregular: Tensor | None = None) -> Tensor:
        """Gives the rows that one component did not fit. It is not tried on those known to be ``irregular``."""
        coordinates, arrived = self.coordinates, self.path.power[:, 0] == 1
        if outside is not None and coordinates.of_interest and arrived.any():
            with seeded(*key, "outside"):
                self._outside_step(arrived.nonzero()[:, 0], outside)
        irregular = torch.zeros_like(arrived) if irregular is None else irregular
        if size := int(coordinates.smooth.sum()):
            if can_linearise(coordinates, self.path, self.points.shape[2] // 2):
                self._independence_steps((*key, "linearised"), ~irregular, None, LEAST_WITH_SEVERAL)
            self._independence_steps((*key, "one"), ~irregular & (self.wanted > 0), 1, LEAST_WITH_ONE)
            irregular = self.wanted > WANTED_STEPS / 2
            components = components_for(size, self.points.shape[2] // 2)
            # In many dimensions a random walk is slow, so even a poor fit does better, and improves with each refit.
            least, worthwhile = min(LEAST_WITH_SEVERAL, 1 / size), torch.ones_like(arrived)
            for attempt in range(2 + size // 4):
                before = self.wanted.clone()
                self._independence_steps((*key, "several", attempt), (before > 0) & worthwhile, components, least)
                worthwhile = (before - self.wanted > least) | (attempt == 0)
        self._random_walk(key, ((self.wanted > 0) | arrived).nonzero()[:, 0])
        return irregular

    def local_step(self, longest: Tensor) -> None:
        """A random-walk step that takes no shape from the other particles, for chains that lie in unlike modes."""
        coordinates, (rows, size, count) = self.coordinates, self.points.shape
        step = longest * torch.randn(size, count) * 10 ** (-LOCAL_DECADES * torch.rand(size, count))
        proposed = self.points + step.round().where(coordinates.whole, step).where(~coordinates.fixed, 0.0)
        self._accept(torch.arange(rows), self.points, proposed, torch.rand(count))

    def _independence_steps(self, key: Key, chosen: Tensor, components: int | None, least: float) -> None:
        """Fit a mixture, or with no ``components`` linearise, and propose for as long as a share ``least`` is accepted.

        Each half of the particles is moved by a fit to the other half. A fit to a particle itself would make it
        leave too readily, and a mode that few particles hold would be lost.
        """
        smooth, count = self.coordinates.smooth[:, 0], self.points.shape[2]
        if not len(rows := chosen.nonzero()[:, 0]):
            return
        halves = _halves(self.points[rows][:, smooth])
        others = halves.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
        with torch_seeded(*key):
            if components:
                mixture = fit_proposal(others, components)
            else:
                mixture = linearised_posterior(self.coordinates, self.path[rows.repeat_interleave(2)], others)
        here = mixture.log_prob(halves).view(len(rows), count)
        for step in range(STEPS_PER_FIT):
            with torch_seeded(*key, step):
                drawn, uniform = mixture.sample(count // 2, streams=2)[0], torch.rand(count)
            there, points = mixture.log_prob(drawn).view_as(here), self.points[rows]
            drawn = drawn.unflatten(0, (-1, 2)).transpose(1, 2).flatten(2)
            proposed = drawn if smooth.all() else points.index_copy(1, smooth.nonzero()[:, 0], drawn)
            accepted = self._accept(rows, points, proposed, uniform, here - there)
            rate = accepted.double().mean(1)
            self.wanted[rows] -= rate * (1.0 if smooth.all() else PARTIAL_STEP)
            going = (rate > least) & (self.wanted[rows] > 0)
            if not going.any():
                break
            rows, mixture, here = rows[going], mixture[going.repeat_interleave(2)], there.where(accepted, here)[going]

    def _random_walk(self, key: Key, rows: Tensor) -> None:
        before, steps = self.wanted.clone(), min(2 + 2 * self.coordinates.size, MOST_WALK_STEPS)
        for step in range(steps):
            if not len(rows):
                break
            with seeded(*key, "walk", step):
                self.wanted[rows] -= self._walk_step(rows)
            # A row stops early if all the steps, at its pace so far, would give under an eighth of what is wanted.
            worthwhile = (before - self.wanted) * steps / (step + 1) > WANTED_STEPS / 8
            rows = rows[((self.wanted > 0) & (worthwhile | (step < 2)))[rows]]

    def _walk_step(self, rows: Tensor) -> Tensor:
        """Differential evolution: the difference of two other particles has the shape of the posterior.

        Each particle moves a random subset of its coordinates. Gives the mean length of the accepted steps.
        """
        coordinates, points = self.coordinates, self.points[rows]
        size, count = points.shape[1:]
        # Neighbours are alike after resampling. If they shared a random choice, whole modes would move together.
        first, second = ((torch.arange(count) + torch.randint(1, count, (2, count))) % count)[:, None, None]
        share, length, kind, uniform = torch.rand(4, count)
        moving = _subsets(size, 1.6 * share)  # over a third of the particles move all their coordinates
        length = STEP_SCALE / moving.sum(0).sqrt() * (-SHORTEST_STEP * length.square()).exp()
        length, free = length.where(kind > WHOLE_DIFFERENCE, 1.0), moving & ~coordinates.fixed
        step = points.gather(2, first.expand_as(points)).sub_(points.gather(2, second.expand_as(points)))
        step.mul_(length * free)
        # Without a little noise, particles that have all become one could never part.
        step.addcmul_(points.mean(-1, keepdim=True).abs(), 1e-13 * torch.randn(size, count) * coordinates.smooth)
        if coordinates.whole.any():
            step = (step + torch.randn(size, count) * free / 2).round().where(coordinates.whole, step)
        proposed, worth = step.add_(points), (length.square() * moving.sum(0) / size).clamp(max=1)
        if coordinates.smooth.all():
            return (self._accept(rows, points, proposed, uniform) * worth.double()).mean(1)

        # A third of the particles draw some factors from the prior instead. That changes a discrete coordinate
        # where all particles agree, and only that changes a coordinate with no density.
        few = count // 3
        redrawn = _subsets(coordinates.factors, torch.rand(few).square())[coordinates.factor]
        from_prior = torch.randperm(count)[:few]
        proposed[..., from_prior] = coordinates.from_prior(few).where(redrawn, points[..., from_prior])
        worth[from_prior] = (redrawn.sum(0) / size).to(worth)
        return (self._accept(rows, points, proposed, uniform, from_prior=from_prior) * worth.double()).mean(1)

    def _outside_step(self, rows: Tensor, outside: OutsideProposal) -> None:
        coordinates, points = self.coordinates, self.points[rows]
        draws, own, uniform = coordinates.draws(points), coordinates.columns_of_interest, torch.rand(points.shape[2])
        drawn, log_ratio = draws.clone(), torch.full_like(draws[..., 0], -torch.inf)
        some = slice(None, None, 1 + points.shape[2] // OUTSIDE_DRAWS)
        history, model = self.path.history[rows], coordinates.likelihood.index
        drawn[:, some, :own], log_ratio[:, some] = outside(history, model, draws[:, some, :own])
        proposed = coordinates.points(drawn)
        log_ratio += coordinates.log_jacobian(points) - coordinates.log_jacobian(proposed)
        self._accept(rows, points, proposed, uniform, log_ratio)

    def _accept(
        self,
        rows: Tensor,
        points: Tensor,
        proposed: Tensor,
        uniform: Tensor,
        log_ratio: Tensor | float = 0.0,
        from_prior: Tensor | slice = slice(0),
    ) -> Tensor:
        """The Metropolis-Hastings test, with the proposal's ``log_ratio``. Gives which were accepted."""
        coordinates, path = self.coordinates, self.path[rows]
        inside = coordinates.inside(proposed)
        proposed = proposed if inside.all() else proposed.where(inside[:, None], points)
        draws, old_terms, old_prior = coordinates.draws(proposed), self.terms[:, rows], self.log_prior[rows]
        log_prior, terms = coordinates.log_prior(proposed, draws), path.terms(proposed, draws)
        prior_odds = log_prior - old_prior
        prior_odds[:, from_prior] = 0.0  # it cancels against the proposal's
        change = (terms[0] - old_terms[0]) + (path.tempered(terms) - path.tempered(old_terms))
        accepted = (uniform.log() < prior_odds + change + log_ratio) & inside
        self.points[rows] = proposed.where(accepted[:, None], points)
        self.terms[:, rows] = terms.where(accepted, old_terms)
        self.log_prior[rows] = log_prior.where(accepted, old_prior)
        return accepted


def components_for(size: int, count: int, most: int = MOST_COMPONENTS) -> int:
    """As many as leave about eight points for each number that is fitted."""
    return max(1, min(most, count // (4 * (size + 1) * max(size, 4))))


def fit_proposal(points: Tensor, components: int) -> GaussianMixture:
    """A mixture with tails heavier than the posterior's, as an independence step needs."""
    thinning = max(1, points.shape[2] // (POINTS_PER_COMPONENT * components))
    return fit_mixture(points, components, EM_STEPS, thinning=thinning).with_tails(4 + 2 * points.shape[1])


def _halves(points: Tensor) -> Tensor:
    """``[batch, size, count] -> [2 * batch, size, count / 2]``."""
    return points.unflatten(2, (2, -1)).transpose(1, 2).flatten(0, 1).contiguous()


def _subsets(size: int, chance: Tensor) -> Tensor:
    """A mask ``[size, len(chance)]`` that holds each element with its column's chance, and always one."""
    return (torch.rand(size, len(chance)) < chance) | (torch.arange(size)[:, None] == torch.randint(size, chance.shape))
