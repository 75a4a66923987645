"""Adam, with Muon for hidden matrices, in one optimizer that skips non-finite steps without a host sync.

``torch.optim.Muon`` is not used because it always multiplies in bfloat16, which is slow on most
processors, takes the matrices one by one, and cannot skip a step without a host sync.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..networks.layers import Hidden

MOMENTUM, WEIGHT_DECAY = 0.95, 0.01


class GuardedAdam(torch.optim.Adam):
    """Group 0 is Adam's and group 1 is Muon's. An ``extra`` network gets group 2: Adam at a rate of its own."""

    def __init__(
        self, network: nn.Module, beta2: float, muon: bool = False, bf16: bool = False, extra: nn.Module | None = None
    ) -> None:
        hidden = [m.weight for m in network.modules() if muon and isinstance(m, Hidden) and min(m.weight.shape) >= 64]
        others = [p for p in network.parameters() if not any(p is matrix for matrix in hidden)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": hidden}]
        groups += [] if extra is None else [{"params": list(extra.parameters())}]
        super().__init__(groups, betas=(0.9, beta2), fused=True)
        self.weights = [weight for group in self.param_groups for weight in group["params"]]
        self.dtype = torch.bfloat16 if bf16 else torch.float32
        self.found_inf = others[0].new_zeros(())  # fused Adam skips its step while this is 1

    def set_rates(self, adam: float, muon: float = 0.0, extra: float = 0.0) -> None:
        for group, rate in zip(self.param_groups, (adam, muon, extra), strict=False):
            group["lr"] = rate

    def descend(self, loss: Tensor, clip: float | None) -> Tensor:
        """Step on the gradients that the weights hold, unless they or ``loss`` are not finite."""
        return self.apply(self.collect(loss), clip)

    def collect(self, loss: Tensor) -> Tensor:
        """The weights' gradients in a row. A non-finite ``loss`` spoils it, so that all ranks skip together."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.weights]
        return torch.cat([g.flatten() for g in gradients] + [0 * loss.detach().float().reshape(1)])

    def apply(self, flat: Tensor, clip: float | None) -> Tensor:
        """Step on a collected gradient. Returns 1 if it was not finite and the step was skipped, else 0."""
        norm = flat.norm()
        self.found_inf = (~norm.isfinite()).float()
        flat = (flat if clip is None else flat * (clip / (norm + 1e-6)).clamp(max=1)).nan_to_num_(0.0, 0.0, 0.0)
        for weight, gradient in zip(self.weights, flat[:-1].split([p.numel() for p in self.weights]), strict=True):
            weight.grad = gradient.view_as(weight)
        self._muon_step(self.param_groups[1])
        self.step()
        self.zero_grad()
        return self.found_inf

    @torch.no_grad()
    def _muon_step(self, group: dict[str, Any]) -> None:
        finite = 1 - self.found_inf
        by_size: dict[tuple[int, int], list[tuple[Tensor, Tensor]]] = {}
        for weight in group["params"]:
            state = self.state[weight]
            if not state:  # Adam expects a step count in every state that it loads
                state.update(step=torch.zeros_like(finite), momentum=torch.zeros_like(weight))
            state["momentum"].lerp_(weight.grad, finite * (1 - MOMENTUM))
            update = weight.grad.lerp(state["momentum"], MOMENTUM)
            update, weight.grad = update.T if len(weight) > weight.shape[1] else update, None
            # Zero padding changes nothing, and lets matrices of like size share one batched product.
            rows, columns = (64 * math.ceil(size / 64) for size in update.shape)
            padded = F.pad(update, (0, columns - update.shape[1], 0, rows - update.shape[0]))
            by_size.setdefault((rows, columns), []).append((weight, padded))
        for members in by_size.values():
            updates = _orthogonalize(torch.stack([padded for _, padded in members]), self.dtype).float() * finite
            for (weight, _), update in zip(members, updates, strict=True):
                rows, columns = weight.shape
                update = (update.T if rows > columns else update)[:rows, :columns]
                weight.mul_(1 - finite * (group["lr"] * WEIGHT_DECAY))
                weight.sub_(update, alpha=group["lr"] * max(1, rows / columns) ** 0.5)


def _orthogonalize(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Five Newton-Schulz steps, with Muon's coefficients. They bring the singular values of each matrix near 1."""
    x = (x / x.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)).to(dtype)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


def posterior_rate_factor(iteration: int, decay: float | None) -> float:
    """A further factor, which falls from 1 to 1/2: late in a run, gradient noise would blur a sharp posterior."""
    return 1.0 if decay is not None else (200 / min(max(iteration + 1, 200), 800)) ** 0.5


def rate_factor(iteration: int, progress: float, nominal: int, decay: float | None) -> float:
    """The factor on all rates: exponential with ``decay``, or else a warm-up, a plateau, and a linear fall to 2%."""
    if decay is not None:
        return decay ** (progress * nominal)
    return min(1, (iteration + 1) / 8) * min(1, 2 * (1 - progress) + 0.02)
