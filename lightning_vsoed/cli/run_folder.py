"""The name of a run's folder, and the resolved config in it."""

import itertools
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import write_whole

HEADER = "# The resolved config of the run in this folder.\n"


def default_folder(configs: list[str], problem: str | None) -> str:
    """``runs/NAME``, or ``runs/NAME-2`` and so on. Only the first rank writes there, so only its choice counts."""
    name = "-".join(Path(config).stem for config in configs) or Path((problem or "run").partition(":")[0]).stem
    folders = (Path("runs") / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return str(next(folder for folder in folders if not folder.exists()))


def save_config(parser: Any, options: Any, folder: Path) -> Path:
    """Write ``config.yaml``, or another name if the user's own file has that one."""
    options = options.clone()
    options.ckpt_path = None
    source, colon, name = options.problem.partition(".py:")
    if colon or source.endswith(".py"):
        options.problem = f"{Path(source + colon[:3]).resolve()}:{name or 'problem'}"
    options.emulator = options.emulator and str(Path(options.emulator).resolve())
    path = folder / "config.yaml"
    if path.exists() and not path.read_bytes().startswith(HEADER.encode()):
        path = folder / "config.resolved.yaml"
    try:
        write_whole(path, HEADER + parser.dump(options))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return path
