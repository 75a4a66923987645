"""Dense layers: hidden ones may run in bfloat16, output layers never do."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..errors import require

_allowance: ContextVar[int | None] = ContextVar("allowance", default=None)


@contextmanager
def weight_allowance(count: int) -> Iterator[None]:
    """Refuse to build more than ``count`` weights: a file cannot ask for more than it holds."""
    token = _allowance.set(count)
    try:
        yield
    finally:
        _allowance.reset(token)


@contextmanager
def float32_weights() -> Iterator[None]:
    """Build networks in float32 whatever torch's default is. None of a user's functions may run inside."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


def reserve(count: int) -> None:
    """Count weights against the allowance before they are allocated."""
    if (left := _allowance.get()) is not None:
        require(count <= left, "it describes larger networks than it holds weights for")
        _allowance.set(left - count)


class Exact(nn.Linear):
    """A layer in float32, its initial weights shrunk by ``gain``."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, bias: bool = True) -> None:
        reserve(inputs * outputs)
        super().__init__(inputs, outputs, bias)
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.mul_(gain)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x.float(), self.weight, self.bias)


class Hidden(Exact):
    """A layer whose product runs in bfloat16 while ``fast`` is set."""

    fast = False

    def forward(self, x: Tensor) -> Tensor:
        if self.fast:
            return F.linear(x.bfloat16(), self.weight.bfloat16(), self.bias.bfloat16())
        return super().forward(x)


def set_bf16(module: nn.Module, enabled: bool) -> None:
    for layer in module.modules():
        if isinstance(layer, Hidden):
            layer.fast = enabled


def has_bf16(device: torch.device) -> bool:
    """Whether the processor multiplies bfloat16 in hardware. Elsewhere it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if hasattr(torch.cpu, "get_capabilities"):
        return device.type == "cpu" and any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_tile")))
    older_checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")  # private, but those versions are frozen
    return device.type == "cpu" and any(getattr(torch.cpu, check, bool)() for check in older_checks)


def trunk(inputs: int, sizes: Sequence[int], activation: str = "silu") -> nn.Sequential:
    """Hidden layers, each with its activation."""
    layers: list[nn.Module] = []
    for size in sizes:
        layers += [Hidden(inputs, size), nn.SiLU() if activation == "silu" else nn.ReLU()]
        inputs = size
    return nn.Sequential(*layers)


def mlp(inputs: int, hidden: Sequence[int], outputs: int, activation: str = "silu", gain: float = 1.0) -> nn.Sequential:
    """Hidden layers and a float32 output layer."""
    return trunk(inputs, hidden, activation).append(Exact((inputs, *hidden)[-1], outputs, gain))


def log_softmax(x: Tensor) -> Tensor:
    """Over a short last axis, for which torch's own kernel is several times slower on a CPU."""
    if x.numel() < 512:
        return x.log_softmax(-1)
    return x.movedim(-1, 0).log_softmax(0).movedim(0, -1).contiguous()


def constant(module: nn.Module, name: str, value: Tensor) -> None:
    """A tensor that follows the module's device, but comes from its specification and not its file."""
    module.register_buffer(name, value, persistent=False)


def shuffled_levels(rows: int, columns: int) -> Tensor:
    """Each column takes every quantile of ``rows`` equal parts once, in a random order."""
    return (torch.rand(rows, columns).argsort(0) + 0.5) / rows
