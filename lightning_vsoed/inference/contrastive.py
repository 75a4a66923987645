"""The contrastive bounds on the information gain, sPCE and sNMC (Foster and others, 2021).

Both compare the likelihood of a history under the truth with its sum over contrasts, which are draws
from the prior. Most contrasts cannot matter. If one experiment's log-likelihood has a ceiling, a contrast
whose running sum plus the ceilings still to come is far below the sum so far is dropped. All that is
dropped adds up to less than ``TOLERANCE`` of the result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import SimulationError
from ..problem.distributions import unvalidated
from ..problem.trajectories import History
from ..problem.variables import pack
from .likelihood import CHUNK, ModelLikelihood

TOLERANCE = 1e-5
PILOT = 1_024  # contrasts evaluated in full, to order the experiments and set a first cut
BLOCK = 2**20  # contrasts in memory at once
WORTH_DROPPING = 0.8  # the contrasts are copied only once fewer than this share of them remain


def contrastive_bounds(truth: Tensor, log_sum: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The terms of sPCE, a lower bound, and of sNMC, an upper one.

    ``truth`` is the log-likelihood of the truth, and ``log_sum`` the log of the summed likelihood of ``count``
    contrasts. sPCE counts the truth among the contrasts, and so cannot pass ``log(count + 1)``.
    """
    return truth - truth.logaddexp(log_sum) + math.log(count + 1), truth - log_sum + math.log(count)


@dataclass
class _Sum:
    """The sum so far for one history."""

    history: History
    total: Tensor  # [horizon]: the log of the summed likelihood of the first k + 1 experiments
    floor: float  # contrasts that add up to far less than this do not matter either
    order: Tensor  # of the experiments, as they are evaluated


class ContrastSums:
    """For one model, in bounded memory. Draws are ``[width, count]``, in the precision of the model."""

    def __init__(self, likelihood: ModelLikelihood) -> None:
        self.likelihood, self.model = likelihood, likelihood.model
        self.ceiling = -math.inf  # the highest that one experiment's log-likelihood can be, of those seen

    @torch.no_grad()
    def of_truth(self, parameters: Tensor, runs: History) -> Tensor:
        """Each row's own history under its own ``parameters [batch, width]``, ``[batch, horizon]`` by experiment."""
        terms = []
        with unvalidated():
            for stage in range(runs.stage):
                found = self.likelihood.distribution(
                    parameters[:, None], runs.designs[:, stage, None], runs.before(stage)
                )
                terms.append(found.log_prob(runs.observations[None, :, stage, :, None]).flatten())
        return torch.stack(terms, 1).double()

    @torch.no_grad()
    def log_sum(self, runs: History, count: int, by_stage: bool, floor: Tensor | None = None) -> Tensor:
        """``log sum_j p(history | contrast j)`` over ``count`` fresh contrasts, which the rows share.

        The result is ``[batch, horizon]`` by stage, or else ``[batch, 1]`` after the last.
        """
        device, margin = runs.designs.device, math.log(count / TOLERANCE)
        floors = [-math.inf] * len(runs) if floor is None else floor.tolist()
        stages = torch.arange(runs.stage, device=device)
        sums = [_Sum(runs[i : i + 1], stages.double().fill_(-math.inf), low, stages) for i, low in enumerate(floors)]
        with unvalidated():
            for number, size in enumerate(_block_sizes(count)):
                named = {name: x.to(device) for name, x in self.model.sample(size).items()}
                bound = self.model.log_likelihood_bound
                ceilings = torch.as_tensor(bound(named), device=device).expand(size) if bound else None
                packed = pack(self.likelihood.variables, named, torch.empty(size, device=device))
                block = packed.to(self.model.dtype).T.contiguous()
                for own in sums:
                    if number:
                        self._add_pruned(own, block, ceilings, margin, by_stage)
                    else:
                        self._add_pilot(own, block, ceilings, by_stage)
        totals = torch.stack([own.total for own in sums])
        return totals if by_stage else totals[:, -1:]

    def _add_pilot(self, own: _Sum, block: Tensor, ceilings: Tensor | None, by_stage: bool) -> None:
        terms = self._terms(own.history, block, own.order)
        if ceilings is not None and (terms > ceilings + 1e-3).any():
            raise SimulationError("log_likelihood_bound() is below a log-likelihood. Raise it, or leave it out.")
        own.total = terms.double().cumsum(0).logsumexp(1)
        if not by_stage:  # the experiments that rule out most contrasts come first
            own.order = terms.clamp(min=-50).mean(1).argsort()

    def _add_pruned(self, own: _Sum, block: Tensor, ceilings: Tensor | None, margin: float, by_stage: bool) -> None:
        total, horizon, done = own.total.clone(), own.history.stage, 0
        running = total.new_zeros(())
        while done < horizon and (size := block.shape[1]):
            # One experiment is taken at a time while many contrasts remain, and then all the rest in one call.
            stages = own.order[done : done + max(1, CHUNK // 2 // size)]
            sums = self._terms(own.history, block, stages)
            sums = sums.double().cumsum(0) if len(stages) > 1 else sums
            sums = running + sums if done else sums
            running, done = sums[-1], done + len(stages)
            if by_stage:
                total[stages] = total[stages].logaddexp(sums.logsumexp(1).double())
            elif done == horizon:
                total[-1] = total[-1].logaddexp(running.logsumexp(0).double())
            if done < horizon and (ceilings is not None or self.ceiling < math.inf):
                ceiling = running.new_tensor(self.ceiling) if ceilings is None else ceilings
                needed = float(own.total[done:].min()) if by_stage else max(float(own.total[-1]), own.floor)
                still_to_come = (horizon - done) * (ceiling.clamp(min=0) if by_stage else ceiling)
                kept = _true_indices(running > needed - margin - still_to_come)
                if len(kept) < WORTH_DROPPING * size:
                    block, running = block.index_select(1, kept), running.index_select(0, kept)
                    ceilings = None if ceilings is None else ceilings.index_select(0, kept)
        own.total = total

    def _terms(self, history: History, block: Tensor, stages: Tensor) -> Tensor:
        """The log-likelihoods of some experiments of one history, ``[stages, count]``."""
        together = not self.likelihood.ordered and len(stages) * block.shape[1] <= CHUNK
        lines = []
        for own in [stages] if together else stages.split(1):
            designs, results = history.designs[:, own], history.observations[0, own]
            before = history.before(0 if together else int(own))
            found = [self.likelihood.distribution(x.T[None], designs, before) for x in block.split(CHUNK, 1)]
            lines.append(_joined([x.log_prob(results[None, :, :, None])[0] for x in found], 1))
            if block.shape[1] > 1:  # one row cannot show that a scale is one number
                self.ceiling = max(self.ceiling, found[0].ceiling())
        terms = _joined(lines, 0)
        if terms.sum().isnan():
            raise SimulationError("observe() gave a NaN log-likelihood for parameters drawn from the prior.")
        return terms


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _true_indices(mask: Tensor) -> Tensor:
    """NumPy finds them ten times as fast on a CPU."""
    return torch.from_numpy(mask.numpy().nonzero()[0]) if mask.is_cpu else mask.nonzero()[:, 0]


def _block_sizes(count: int) -> Iterator[int]:
    """Growing blocks, so that the cut is already high when the large ones come."""
    size = PILOT
    while count:
        yield min(size, count)
        count, size = count - min(size, count), min(32 * size, BLOCK)
