"""The information of several results by nested Monte Carlo, continued past its limit by the Laplace approximation.

Results are simulated for a few of the draws, the truths, and weighed against all the draws, the contrasts. As in
sPCE, the truth is one of its own contrasts, and so stands for one part in N of the posterior, which caps the estimate
at log N. Where the Laplace approximation says that a smaller part lies near the truth, that smaller part is used.
So distant parameters that give the same results are seen by the contrasts, and sharp results by the approximation.
"""

import torch
from torch import Tensor

from ..inference.observations import ObservationDistribution
from .gain import LOG_FLOOR


def truth_indices(truths: int, contrasts: int, group: int) -> Tensor:
    """Which of the contrasts, in runs of ``group``, are truths. They differ in their run and in their place in it."""
    runs, number = contrasts // group, torch.arange(truths)
    if group == 1:  # the first draws have the most even noise
        return number
    return torch.randperm(runs)[number % runs] * group + (number // runs + number) % group


def nested_gain(
    found: ObservationDistribution, truths: Tensor, contrasts: int, group: int, laplace: Tensor, hidden: Tensor
) -> Tensor:
    """The nats gained about which run of ``group`` draws is true, for each truth: ``[groups, truths]``.

    Args:
        found: The results' distribution, whose first ``contrasts`` draws count.
        truths: The indices of the draws that give results.
        laplace: That gain by the Laplace approximation, ``[groups, truths]``.
        hidden: The same for what varies within a run, were the run known.
    """
    runs, each = contrasts // group, torch.arange(len(truths))
    results = found.draw()[..., truths].permute(2, 0, 1)
    table = found.log_prob(results[..., None])[..., :contrasts]  # [truths, groups, contrasts]
    table = (table - table[each, :, truths][..., None]).float().nan_to_num_(LOG_FLOOR).clamp_(LOG_FLOOR, -LOG_FLOOR)
    ratios = table.exp_()  # of each draw's likelihood to the truth's
    ratios[each, :, truths] = 0.0
    ratios = ratios.unflatten(-1, (runs, group)).sum(-1) if group > 1 else ratios
    siblings = ratios[each, :, truths // group].T.double()  # the other draws of the truth's run
    ratios[each, :, truths // group] = 0.0
    others = ratios.sum(-1).T.double()
    own = 1 + siblings

    # The divergence of the runs' weights from even ones has the mean of the plain estimate, and less variance.
    total = own + others
    divergence = (torch.xlogy(ratios, ratios).sum(-1).T + own * own.log()) / total - (total / runs).log()
    plain = -(total / own / runs).log()
    own = (group * (-hidden).exp()).clamp(max=1) + siblings
    near = (-laplace).exp().minimum((hidden.exp() / contrasts).clamp(min=1 / runs))
    continued = -(near + others / own / runs).log()
    return divergence + continued - plain
