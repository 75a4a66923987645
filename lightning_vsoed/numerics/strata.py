"""Strata of points in several dimensions, as the leaves of a k-d tree."""

import torch
from torch import Tensor


def tree_order(points: Tensor, halvings: int) -> Tensor:
    """The indices of ``points [batch, size, count]``, halved at the median of each coordinate in turn.

    Each of the ``2 ** halvings`` equal runs of the result is a leaf, and that number must divide ``count``.
    """
    batch, size, count = points.shape
    order = torch.arange(count, device=points.device).expand(batch, -1)
    for level in range(halvings):
        values = points[:, level % size].gather(1, order).view(batch, 2**level, -1)
        order = order.view_as(values).gather(2, values.argsort(dim=2, stable=True)).flatten(1)
    return order
