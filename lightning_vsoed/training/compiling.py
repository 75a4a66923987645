"""``torch.compile`` where it pays, and plain execution where it cannot work."""

import os
import shutil
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from ..errors import VsOEDWarning

WORTHWHILE_SECONDS = 900  # compiling takes about 100 s, and then saves a tenth to a quarter of the time


def has_compiler() -> bool:
    return any(shutil.which(name) for name in ([os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++"]))


class Compiled:
    """A network, compiled on first use. If that fails, it warns once and runs as it is.

    The first call also compares gradients with the plain network's: torch 2.13 has compiled the
    stochastic actor's loss to wrong ones without a word, which is why only the posteriors are compiled.
    """

    def __init__(self, network: nn.Module) -> None:
        self.plain, self.checked = network, False
        self.fast: Callable[..., Any] | None = torch.compile(network.forward, dynamic=False)

    def __call__(self, *args: Any) -> Any:
        if self.fast is not None:
            try:
                if self.checked or self._agrees(self.fast, args):
                    return self.fast(*args)
                reason = "its gradients differ from the plain ones"
            except torch._dynamo.exc.TorchDynamoException as error:
                reason = str(error).strip().splitlines()[0]
            warnings.warn(f"torch.compile failed, so training runs without it: {reason}", VsOEDWarning, stacklevel=2)
            self.fast = None
        return self.plain(*args)

    def _agrees(self, fast: Callable[..., Any], args: tuple[Any, ...]) -> bool:
        self.checked, weights, gradients = True, list(self.plain.parameters()), []
        for function in (self.plain, fast):
            total = torch.stack([x.mean() for x in tree_leaves(function(*args)) if x.requires_grad]).sum()
            gradients.append(torch.cat([g.flatten() for g in torch.autograd.grad(total, weights)]))
        return bool((gradients[0] - gradients[1]).norm() <= 0.05 * gradients[0].norm())  # bfloat16 rounds differently
