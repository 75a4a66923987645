"""Consistent labels for exchangeable blocks.

A posterior gives each labelling the same weight, so the plain marginal of "the first source" would
blur all the sources. Each sample is relabelled to lie nearest to a reference instead.
"""

import torch
from torch import Tensor

ROUNDS, FITTED = 5, 1_000  # the reference is fitted to this many samples


def relabel(samples: Tensor, labellings: Tensor, truth: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """``samples [count, batch, columns]``, and ``truth [batch, columns]`` by the same rule.

    The rule depends on the samples alone, so calibration is kept.
    """
    if len(labellings) == 1:
        return samples, truth
    centre, scale = samples[0], samples.std(0) + 1e-300
    for _ in range(ROUNDS):
        aligned = _nearest(samples[:FITTED], labellings, centre, scale)
        centre = aligned.median(0).values
        scale = (aligned - centre).abs().median(0).values + 1e-300
    # Of the equivalent references, take one whose first block has the lowest first value.
    first = int((labellings != labellings[0]).any(0).nonzero()[0])
    order = labellings[centre[:, labellings[:, first]].argmin(-1)]
    centre, scale = centre.gather(-1, order), scale.gather(-1, order)
    truth = None if truth is None else _nearest(truth, labellings, centre, scale)
    return _nearest(samples, labellings, centre, scale), truth


def _nearest(values: Tensor, labellings: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    # The reference is reordered, since it is small and the values are many.
    distances = [((values - centre[..., back]).abs_() / scale[..., back]).sum(-1) for back in labellings.argsort(-1)]
    return values.gather(-1, labellings[torch.stack(distances, -1).argmin(-1)])
