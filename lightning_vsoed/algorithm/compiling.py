"""``torch.compile`` where it pays, and plain execution where it cannot work."""

import os
import shutil
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import VsOEDWarning
from ..networks.agent import Reader
from ..networks.belief import Assessment, Belief, SharedBelief, State
from ..networks.encoders import EncoderMemory
from ..networks.heads import Posteriors

WORTHWHILE_SECONDS = 900  # compiling takes about two minutes, and then saves a fifth to a quarter of the time


def has_compiler() -> bool:
    return any(shutil.which(name) for name in ([os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++"]))


def fastest(belief: Belief, wanted: bool | None, seconds_left: float) -> tuple[Callable[..., Assessment], Reader]:
    """The belief's pass over whole trajectories, and its reading of a rollout's memory."""
    if wanted is None:
        wanted = seconds_left >= WORTHWHILE_SECONDS and isinstance(belief, SharedBelief) and has_compiler()
        wanted &= not (belief.spec.grid or belief.spec.encoder.transitions)  # their time goes into library calls
    if not wanted or belief.spec.posterior.kind == "flow":  # nflows selects by value, which a compiled graph cannot
        return belief.forward, belief.state
    if not isinstance(belief, SharedBelief):
        return Compiled(belief), belief.state
    masked = Compiled(belief, belief.masked_state, checks=min(4, belief.horizon))

    def read(memory: EncoderMemory, latest: Tensor) -> tuple[State, Posteriors | None]:
        stage = torch.full((1,), memory.stage, device=latest.device)
        # A graph is compiled again for other strides, and ``latest`` is a slice.
        return masked(memory.tensors[0], memory.tensors[2:], stage, latest.clone(memory_format=torch.contiguous_format))

    return Compiled(belief), read


class Compiled:
    """A network, or a ``method`` of it, compiled on first use. If that fails, it warns once and runs as it is.

    The first ``checks`` calls are compared with the plain network's: torch 2.13 has compiled the
    stochastic actor's loss to wrong gradients without a word, which is why only the belief is compiled.
    """

    def __init__(self, network: nn.Module, method: Callable[..., Any] | None = None, checks: int = 1) -> None:
        self.network, self.plain, self.checks = network, method or network.forward, checks
        self.fast: Callable[..., Any] | None = torch.compile(self.plain, dynamic=False)

    def __call__(self, *args: Any) -> Any:
        if self.fast is not None:
            try:
                if not self.checks or self._agrees(self.fast, args):
                    return self.fast(*args)
                reason = f"its {'gradients' if torch.is_grad_enabled() else 'results'} differ from the plain ones"
            except Exception as error:  # an error that is not the compiler's comes again from the plain call
                reason = str(error).strip().partition("\n")[0]
            warnings.warn(f"torch.compile failed, so training runs without it: {reason}", VsOEDWarning, stacklevel=2)
            self.fast = None
        return self.plain(*args)

    def _agrees(self, fast: Callable[..., Any], args: tuple[Any, ...]) -> bool:
        self.checks -= 1
        plain, compiled = self._flattened(self.plain(*args)), self._flattened(fast(*args))
        return bool((plain - compiled).norm() <= 0.05 * plain.norm())  # bfloat16 rounds differently

    def _flattened(self, result: Any) -> Tensor:
        """The gradient of a result, or without gradients the result itself, in a row."""
        tensors = _floating_tensors(result)
        if torch.is_grad_enabled():
            total = torch.stack([x.mean() for x in tensors if x.requires_grad]).sum()
            tensors = list(torch.autograd.grad(total, list(self.network.parameters())))
        return torch.cat([x.flatten() for x in tensors])


def _floating_tensors(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple | list | dict):
        return [x for part in (tree.values() if isinstance(tree, dict) else tree) for x in _floating_tensors(part)]
    return [tree] if isinstance(tree, Tensor) and tree.is_floating_point() else []
