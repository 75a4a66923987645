"""The files that a command writes."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, require
from ..files import StrPath


def writable(name: str, inputs: list[str | None]) -> Path:
    """Checked before the work is done."""
    output = Path(name)
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK) and not output.is_dir(), f"Cannot write {output}.")
    given = [Path(path).resolve() for path in inputs if path]
    require(output.resolve() not in given, f"{output} is one of the inputs. Choose another name.")
    return output


@contextlib.contextmanager
def writing(output: StrPath) -> Iterator[None]:
    """Report a full disk or the like as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}.") from None
