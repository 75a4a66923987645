"""The built-in problems, written through the same API as a user's."""

from collections.abc import Callable

from ..problem.problem import Problem
from .ces import ces
from .decay import decay
from .plume import plume
from .sir import sir
from .source import source

#: The only problems that a policy file can have rebuilt by naming them.
BUILT_IN: dict[str, Callable[..., Problem]] = {case.__name__: case for case in (ces, decay, plume, sir, source)}  # type: ignore[misc]

__all__ = ["ces", "decay", "plume", "sir", "source"]
