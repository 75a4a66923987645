"""The loop that fits the package's small networks: Adam, with a rate that rises and then falls to zero."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from tqdm import trange


def scheduled_rate(step: int, steps: int, warmup: int) -> float:
    """The share of the full learning rate at ``step``: a linear rise over ``warmup`` steps, times a linear decay."""
    return min(1.0, (step + 1) / max(warmup, 1)) * (1 - step / steps)


@torch.enable_grad()
def minimize(
    parameters: Iterable[Tensor],
    loss: Callable[[], Tensor],
    steps: int,
    *,
    rate: float = 1e-2,
    warmup: int = 10,
    weight_decay: float = 0.0,
    beta2: float = 0.999,
    max_norm: float = 1.0,
    label: str | None = None,
) -> None:
    """Take ``steps`` of AdamW on ``parameters``, in place. A step whose gradient is not finite is skipped.

    Args:
        parameters: The tensors to fit.
        loss: Draws a fresh minibatch and returns its loss.
        steps: How many times ``loss`` is called.
        rate: The full learning rate, which :func:`scheduled_rate` scales.
        warmup: The steps over which the rate rises.
        weight_decay: Decoupled weight decay (Loshchilov and Hutter, 2019).
        beta2: The decay of Adam's second moment.
        max_norm: The gradient is clipped to this norm.
        label: The title of a progress bar. Without one there is no bar.
    """
    parameters = list(parameters)
    optimizer = torch.optim.AdamW(parameters, betas=(0.9, beta2), weight_decay=weight_decay, fused=True)
    for step in trange(steps, desc=label, leave=False, disable=label is None):
        optimizer.param_groups[0]["lr"] = rate * scheduled_rate(step, steps, warmup)
        optimizer.zero_grad()
        loss().backward()
        if nn.utils.clip_grad_norm_(parameters, max_norm, foreach=True).isfinite():
            optimizer.step()
