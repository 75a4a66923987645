"""From a config's ``problem`` to a :class:`Problem`. A config is code: it imports what it names."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import msgspec

from ..cases import BUILT_IN
from ..emulation.emulated import EmulatedProblem
from ..errors import InputError, require, suggest
from ..live.advisor import Advisor
from ..problem.problem import Problem


def load_problem(reference: Any, args: Any, emulator: str | None = None) -> Problem:
    """``reference`` is a built-in's name, ``module:name``, ``file.py:name``, or ``file.py`` for its ``problem``.

    With the file of an ``emulator``, that takes the place of the simulator.
    """
    return with_emulator(_declared_problem(reference, args), emulator)


def with_emulator(problem: Problem, emulator: Any) -> Problem:
    require(isinstance(emulator, str | None), f"emulator must be the name of a file, not {emulator!r}.")
    return problem if emulator is None else EmulatedProblem.load(emulator, problem)


def _declared_problem(reference: Any, args: Any) -> Problem:
    require(reference, "No problem is given. Use --config with a name from `vsoed configs`, or --problem FILE.py:NAME.")
    require(isinstance(reference, str), f"problem must be text, such as my_model.py:problem, not {reference!r}.")
    require(isinstance(args, dict | None), f"problem_args must hold keys and values, not {args!r}.")
    args = args or {}
    if reference in BUILT_IN:
        return built_in(reference, args)
    require(
        reference.endswith(".py") or all(reference.rpartition(":")),
        f'problem "{reference}" is not built in ({", ".join(BUILT_IN)}), and is not FILE.py:NAME or MODULE:NAME.'
        + suggest(reference, BUILT_IN),
    )
    found = _named_object(reference, "problem")
    if callable(found):
        _require_arguments(found, args, reference)
        found = found(**args)
    else:
        require(not args, f"problem_args is given, but {reference} is not a function that could take it.")
    require(isinstance(found, Problem), f"{reference} gives a {type(found).__name__}, not a vsoed.Problem.")
    return found


def load_advisor(reference: str) -> Advisor:
    """``reference`` is ``module:name``, ``file.py:name``, or ``file.py`` for its ``advisor``."""
    require(
        reference.endswith(".py") or all(reference.rpartition(":")),
        f'The advisor "{reference}" is not FILE.py, FILE.py:NAME or MODULE:NAME.',
    )
    found = _named_object(reference, "advisor")
    require(isinstance(found, Advisor), f"{reference} is a {type(found).__name__}; name an instance of vsoed.Advisor.")
    return found


def _named_object(reference: str, default: str) -> Any:
    source, _, name = (f"{reference}:{default}" if reference.endswith(".py") else reference).rpartition(":")
    module = _import(source)
    require(hasattr(module, name), f'{source} defines no "{name}".{suggest(name, dir(module))}')
    return getattr(module, name)


def built_in(name: str, args: dict[str, Any]) -> Problem:
    """A built-in problem. ``args`` may come from a stranger's file, so their types are checked too."""
    function = BUILT_IN[name]
    _require_arguments(function, args, name)
    checked = {}
    for key, value in args.items():
        try:
            checked[key] = msgspec.convert(value, function.__annotations__[key], strict=False)
        except msgspec.ValidationError as error:
            raise InputError(f"problem_args.{key} is {str(value)[:60]}: {error}.") from None
    return function(**checked)


def _require_arguments(function: Any, args: dict[str, Any], reference: str) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(**args)
    except TypeError as error:
        raise InputError(
            f"problem_args: {reference} {error}. It takes: {', '.join(signature.parameters) or 'nothing'}."
        ) from None


def _import(source: str) -> ModuleType:
    path = Path(source).resolve()
    folder = str(path.parent if source.endswith(".py") else Path.cwd())
    if folder not in sys.path:  # for the file's own imports, here and in a pool's processes
        sys.path.append(folder)
    if not source.endswith(".py"):
        try:
            return importlib.import_module(source)
        except ModuleNotFoundError as error:
            if not f"{source}.".startswith(f"{error.name}."):
                raise  # the user's module is there, and one of its own imports is not
            raise InputError(f'There is no module "{source}". Run from its folder, or give FILE.py:NAME.') from None
    require(path.is_file(), f"There is no file {source}.")
    loaded = sys.modules.get(path.stem)
    if loaded is not None and getattr(loaded, "__file__", None) == str(path):
        return loaded
    specification = importlib.util.spec_from_file_location(path.stem, path)
    assert specification is not None and specification.loader is not None
    module = importlib.util.module_from_spec(specification)
    found = None if loaded or not path.stem.isidentifier() else importlib.util.find_spec(path.stem)
    if found is not None and found.origin == str(path):  # never hide a library of the same name
        sys.modules[path.stem] = module
    try:
        specification.loader.exec_module(module)
    except BaseException:
        if sys.modules.get(path.stem) is module:
            del sys.modules[path.stem]
        raise
    return module
