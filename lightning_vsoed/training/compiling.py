"""``torch.compile`` where it pays, and plain execution where it cannot work."""

import os
import shutil
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..errors import VsOEDWarning

WORTHWHILE_SECONDS = 1800  # compiling takes about 100 s, and then saves a tenth of the time


def has_compiler() -> bool:
    return any(shutil.which(name) for name in ([os.environ["CXX"]] if "CXX" in os.environ else ["g++", "clang++"]))


class Compiled:
    """A function that is compiled on first use. If that fails, it warns once and runs as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.plain = function
        self.fast: Callable[..., Any] | None = torch.compile(function, dynamic=False)

    def __call__(self, *args: Any) -> Any:
        if self.fast is not None:
            try:
                return self.fast(*args)
            except torch._dynamo.exc.TorchDynamoException as error:
                reason = str(error).strip().splitlines()[0]
                warnings.warn(
                    f"torch.compile failed, so training runs without it: {reason}", VsOEDWarning, stacklevel=2
                )
                self.fast = None
        return self.plain(*args)
