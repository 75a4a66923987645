"""Dispatch, and the exit status. Nothing heavy is imported until a subcommand needs it."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..errors import InputError, TrainingError, VsOEDWarning, suggest
from .commands import COMMANDS
from .process import let_idle_threads_sleep

USAGE = "\n".join(
    [
        "usage: vsoed COMMAND [--help] ...\n",
        "Adaptive Bayesian experimental design. Try: vsoed fit --config quickstart\n",
        *(f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items()),
    ]
)


def main(args: Sequence[str] | None = None) -> int:
    """Run ``vsoed``. The status is 0 when done, 2 for bad input, and 128 plus a signal's number after one."""
    command, *rest = list(sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"lightning-vsoed {__version__}" if command == "--version" else USAGE)
        return 0
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show must not lose the result
        sys.stdout.reconfigure(errors="replace")
    let_idle_threads_sleep()
    with warnings.catch_warnings():
        warnings.showwarning = _showing_ours_plainly(warnings.showwarning)
        try:
            if command not in COMMANDS:
                raise InputError(
                    f'"{command}" is not a command: use {", ".join(COMMANDS)}.{suggest(command, COMMANDS)}'
                )
            status = importlib.import_module(f"{__package__}.{COMMANDS[command][0]}").run(command, rest) or 0
            sys.stdout.flush()
            return status
        except (InputError, TrainingError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except BrokenPipeError:
            if _has_reader():  # so the pipe was the user's own
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try it again at exit
            return 141


def _has_reader() -> bool:
    try:
        print(flush=True)
    except BrokenPipeError:
        return False
    return True


def _showing_ours_plainly(show: Any) -> Any:
    def shown(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, VsOEDWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show(message, category, *rest, **more)

    return shown
