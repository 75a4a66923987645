"""The search for a whole protocol: which estimate of the utility it climbs, and for how long.

The Laplace approximation is cheap and smooth, so it is climbed first. Nested Monte Carlo then says whether its gain
is real at the protocol found. If it is not, as with a frequency that long times alias, the search goes on by nested
Monte Carlo, whose protocol is taken if it is better on fresh simulations.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .joint_utility import JointUtility
from .sequence_search import COMPARISONS, Clock, SequenceUtility, compare, converge
from .sequences import Sequences

# Contrasts resolve about the log of their number, less one: 5 nats while searching, and 6.5 when deciding.
SEARCH_CONTRASTS, DECIDING_CONTRASTS = 512, 2048
MORE_TRUTHS = 4  # times as many with contrasts, where simulated results are noisy and cost little beside those
DECIDING_TRUTHS = 64  # in each of the estimates behind a decision
# By these shares the approximation may miss the nested estimate. Within the first it is trusted alone. Past the
# second it is dropped. Between them each has half the time. The nested estimate itself is low by some percent.
TRUSTED, USEFUL = 0.05, 0.2
NO_GAIN = 1e-6  # nats
SIGNIFICANT = 2.0  # standard errors


Around = Callable[[SequenceUtility], SequenceUtility]


def gains(
    joint: JointUtility, designs: Tensor, around: Around = lambda utility: utility, repeats: int = COMPARISONS
) -> tuple[float, float]:
    """The gain of ``designs [1, 1, steps, design]`` by the Laplace approximation, and by nested Monte Carlo."""
    estimates = (around(replace(joint, contrasts=count, with_cost=False)) for count in (0, DECIDING_CONTRASTS))
    laplace, nested = (
        float(torch.cat([estimate(designs, DECIDING_TRUTHS) for _ in range(repeats)]).mean()) for estimate in estimates
    )
    return laplace, nested


def mismatch(laplace: float, nested: float) -> float:
    """The share by which the two estimates differ. It is 1 if the approximation sees no gain, as with a threshold."""
    return abs(laplace - nested) / max(laplace, nested) if laplace > NO_GAIN else 1.0


class ProtocolSearch:
    """``around`` turns the utility of whole protocols into that of the rows that ``sequences`` stands for."""

    def __init__(self, joint: JointUtility, sequences: Sequences, around: Around) -> None:
        self.joint, self.sequences, self.around = joint, sequences, around
        self.laplace, self.searching, self.deciding = (
            around(replace(joint, contrasts=count)) for count in (0, SEARCH_CONTRASTS, DECIDING_CONTRASTS)
        )
        #: The estimate that the protocol is best by, once ``run`` has found one.
        self.utility = self.laplace

    def nested(self, designs: Tensor, truths: int) -> Tensor:
        return self.searching(designs, MORE_TRUTHS * truths)

    def run(self, starts: Tensor, clock: Clock, cycles: int | None, report: Callable[[str], None]) -> Tensor:
        """The best actions found, ``[1, 1, steps, action]``."""
        decode, own = self.sequences.decode, clock.part(1 / 2)
        for cycle, best in enumerate(converge(self.laplace, self.sequences, starts, own, cycles)):
            report("by the Laplace approximation")
            if not cycle:
                error = mismatch(*gains(self.joint, decode(best), self.around))
            if error > USEFUL:
                break
            if error < TRUSTED:
                own.seconds = clock.seconds
        if error < TRUSTED:
            return best
        refuted = error > USEFUL
        for found in converge(self.nested, self.sequences, torch.cat([best, starts], 1), clock, cycles):
            report("by nested Monte Carlo")
            refuted = refuted or _lead(self.deciding, decode(found), decode(best)) > SIGNIFICANT
            if not refuted:  # the approximation's protocol has stood its test
                break
            best, self.utility = found, self.nested
        return best

    def is_better(self, ours: Tensor, theirs: Tensor) -> bool:
        """Whether our designs clearly beat theirs, and nested Monte Carlo does not say otherwise."""
        lead = _lead(self.deciding, ours, theirs)
        if self.utility is not self.laplace:
            return lead > SIGNIFICANT
        return lead > -SIGNIFICANT and _lead(self.laplace, ours, theirs) > SIGNIFICANT


def _lead(utility: SequenceUtility, ours: Tensor, theirs: Tensor) -> float:
    """By how many standard errors our designs beat theirs, on fresh simulations."""
    leads, errors = compare(utility, torch.cat([theirs, ours], 1), 2 * DECIDING_TRUTHS)
    return float(leads[1] / (errors[1] + 1e-6))
