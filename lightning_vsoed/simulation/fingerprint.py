"""All that a simulator's results may depend on, so that a cache can tell it from every other simulator.

The walk starts at a function and follows its bytecode, defaults, closure and globals, through helper functions,
partials, objects and the user's own modules. Text that names a file or an environment variable adds its content.
An installed library counts by its name and version.
"""

import dis
import functools
import hashlib
import importlib.util
import io
import logging
import os
import sys
import sysconfig
import threading
import types
import weakref
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from pathlib import PurePath
from typing import Any

import numpy as np
import torch

MOST_OBJECTS = 50_000  # a simulator that reaches more has no fingerprint
MOST_KEYS = 256  # a larger dict of plain values is one entry
WHOLE_FILE = 2**26  # bytes; a larger file counts by its size and the time of its last change
NUMBERS = "numbers"  # starts the entry of an array, or of a list that holds decimals

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, torch.dtype)
# These carry no setting of a simulation.
_INERT = (logging.Logger, Executor, type(threading.Lock()), type(threading.RLock()), threading.Condition, weakref.ref)
_GLOBAL_GENERATOR = np.random.random.__self__  # type: ignore[attr-defined]  # every simulation seeds it anew
_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


class Opaque(Exception):
    """The simulator holds something whose content cannot be read. The message names it."""


def fingerprint(roots: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each value that ``roots`` reach, under a path such as ``simulate.order``. May raise ``Opaque``."""
    walk = _Walk()
    try:
        for name, root in roots.items():
            walk.visit(name, root)
    except RecursionError:
        raise Opaque("it holds objects that are nested too deeply") from None
    return walk.entries


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode(errors="replace") if isinstance(content, str) else content).hexdigest()[:16]


class _Walk:
    def __init__(self) -> None:
        self.entries: dict[str, str] = {}
        self.seen: dict[int, tuple[str, Any]] = {}  # holds each object, so that its id is not used again

    def visit(self, path: str, value: Any) -> None:
        if len(self.entries) > MOST_OBJECTS:
            raise Opaque(f"it reaches more than {MOST_OBJECTS:,} objects")
        if isinstance(value, str | PurePath):
            self.entries[path] = digest(repr(value))
            self._file(path, str(value))
        elif isinstance(value, _PLAIN):
            self.entries[path] = digest(repr(value))
        elif isinstance(value, types.ModuleType):
            self.entries[path] = _release(value.__name__)
        elif isinstance(value, _INERT) or value is os.environ or value is _GLOBAL_GENERATOR:
            self.entries[path] = "inert"
        elif id(value) in self.seen and type(value) is not tuple:  # equal tuples are shared or not by chance
            self.entries[path] = digest(self.seen[id(value)][0])
        else:
            self.seen[id(value)] = path, value
            self._composite(path, value)

    def _composite(self, path: str, value: Any) -> None:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().to_dense()
            value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            self.entries[path] = f"{NUMBERS} {value.shape} {digest(str(value.dtype).encode() + value.tobytes())}"
        elif type(value) in (list, tuple, set, frozenset):
            self._sequence(path, sorted(value, key=repr) if isinstance(value, set | frozenset) else value)
        elif type(value) in (dict, types.MappingProxyType):
            self._mapping(path, value)
        elif isinstance(value, types.FunctionType):
            self._function(path, value)
        elif isinstance(value, type):
            self._class(path, value)
        elif isinstance(value, types.MethodType):
            self._parts(path, function=value.__func__, self=value.__self__)
        elif isinstance(value, property):
            self.visit(path, value.fget)
        elif isinstance(value, functools.cached_property):
            self.visit(path, value.func)
        elif isinstance(value, io.IOBase):
            self.visit(path, str(getattr(value, "name", "")) if value.closed or value.readable() else None)
        elif _is_adapter(value):
            self._parts(path, wrapper=type(value).__qualname__, function=value.__wrapped__)
        elif isinstance(value, staticmethod | classmethod):
            self.visit(path, value.__func__)
        else:
            self._object(path, value)

    def _parts(self, path: str, /, **parts: Any) -> None:
        for name, part in parts.items():
            self.visit(f"{path}.{name}", part)

    def _sequence(self, path: str, items: Any) -> None:
        if all(isinstance(item, _PLAIN) for item in items):
            kind = f"{NUMBERS} ({len(items)},) " if any(isinstance(item, float) for item in items) else ""
            self.entries[path] = kind + digest(repr(items))
            for item in items[:MOST_KEYS]:
                if isinstance(item, str):
                    self._file(path, item)
            return
        self.entries[path] = f"{len(items)} items"
        for index, item in enumerate(items):
            self.visit(f"{path}[{index}]", item)

    def _mapping(self, path: str, mapping: Mapping[Any, Any]) -> None:
        if len(mapping) > MOST_KEYS and all(isinstance(item, _PLAIN) for item in mapping.values()):
            self.entries[path] = digest(repr(mapping))
            return
        self.entries[path] = digest(repr(list(mapping)))
        for key, item in list(mapping.items()):
            self.visit(f"{path}[{key!r}]", item)

    def _function(self, path: str, function: types.FunctionType) -> None:
        code = function.__code__
        self.entries[path] = digest(repr(_instructions(code)))
        reached = {
            name: _content(cell) for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        }
        self._parts(path, defaults=function.__defaults__, keywords=function.__kwdefaults__)
        if _is_library(module := function.__globals__.get("__name__", "")):
            self.entries[path] += f" {_release(module)}"
            self._parts(path, **reached)
            return
        names = sorted({name for own in _nested(code) for name in own.co_names})
        reached |= {name: function.__globals__[name] for name in _loaded(code, "LOAD_GLOBAL", "LOAD_NAME")
                    if name in function.__globals__}  # fmt: skip
        self._parts(path, **reached | {f"attribute {name}": value for name, value in vars(function).items()})
        for name, value in reached.items():
            self._module_attributes(f"{path}.{name}", value, names)
        for name in _loaded(code, "IMPORT_NAME"):
            self._imported(path, name)
        for text in _texts(code):
            self._file(path, text)
            if ("environ" in names or "getenv" in names) and text in os.environ:
                self.visit(f"{path}.${text}", os.environ[text])

    def _module_attributes(self, path: str, module: Any, names: list[str], depth: int = 3) -> None:
        """Of a module of the user's own, the attributes that a function mentions."""
        if depth and isinstance(module, types.ModuleType) and not _is_library(module.__name__):
            for name in (name for name in names if name in vars(module)):
                self.visit(f"{path}.{name}", vars(module)[name])
                self._module_attributes(f"{path}.{name}", vars(module)[name], names, depth - 1)

    def _imported(self, path: str, name: str) -> None:
        """A module that a function imports as it runs may not be loaded yet, so its file stands for it."""
        try:
            found = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            return
        if found and found.origin and not _in_library(found.origin):
            self._file(path, found.origin)

    def _class(self, path: str, cls: type) -> None:
        self.entries[path] = f"{cls.__qualname__} {_release(cls.__module__) if _is_library(cls.__module__) else ''}"
        for base in (base for base in cls.__mro__ if not _is_library(base.__module__)):
            for name, member in vars(base).items():
                automatic = name.startswith(("__", "_abc_")) and not isinstance(member, types.FunctionType)
                if not automatic and not isinstance(member, types.MemberDescriptorType):
                    self.visit(f"{path}.{base.__name__}.{name}", member)

    def _object(self, path: str, value: Any) -> None:
        """By what pickle would keep of it, or failing that by its attributes."""
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            if not hasattr(value, "__dict__") or _is_library(type(value).__module__):
                raise Opaque(f"{path} is a {type(value).__name__}, whose content cannot be read") from None
            reduced = (None, None, vars(value))
        self.visit(f"{path}.class", type(value))
        if isinstance(reduced, str):  # a compiled function, which pickle finds by its name
            self.entries[path] = f"{reduced} {_release(getattr(value, '__module__', None) or '')}"
            self.visit(f"{path}.function", getattr(value, "__wrapped__", None))
            self._imported(path, getattr(value, "__module__", None) or "builtins")
            return
        _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if type(state) is dict:
            self._parts(path, **{str(name): part for name, part in state.items()})
        else:
            self.visit(f"{path}.state", state)
        self._parts(path, **{"(arguments)": arguments, "(items)": list(items or ()), "(pairs)": dict(pairs or ())})

    def _file(self, path: str, name: str) -> None:
        try:
            if not os.path.isfile(name):
                return
            status = os.stat(name)
            with open(name, "rb") as file:
                content = file.read() if status.st_size <= WHOLE_FILE else f"{status.st_size} {status.st_mtime_ns}"
        except OSError:
            return
        self.entries[f"{path} (the file {os.path.basename(name)})"] = digest(content)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return None


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> list[Any]:
    """Bytecode, unlike source text, is what runs: it ignores comments, and tells two lambdas on a line apart."""

    def spelled(constant: Any) -> str:
        if isinstance(constant, types.CodeType):
            return "code"
        return repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)

    return [(own.co_code, own.co_names, own.co_varnames, list(map(spelled, own.co_consts))) for own in _nested(code)]


def _loaded(code: types.CodeType, *operations: str) -> list[str]:
    steps = (step for own in _nested(code) for step in dis.get_instructions(own))
    return sorted({step.argval for step in steps if step.opname in operations})


def _texts(code: types.CodeType) -> Iterator[str]:
    for constant in (constant for own in _nested(code) for constant in own.co_consts):
        yield from (x for x in (constant if isinstance(constant, tuple) else [constant]) if isinstance(x, str))


def _is_adapter(value: Any) -> bool:
    """Whether it is this package's wrapper, whose own settings, such as a number of workers, change no result."""
    return type(value).__module__.startswith(f"{_PACKAGE}.") and hasattr(value, "__wrapped__")


def _in_library(file: str) -> bool:
    return file.startswith(_LIBRARIES) or "site-packages" in file or file in ("built-in", "frozen")


def _is_library(module: str) -> bool:
    if module.partition(".")[0] == _PACKAGE:
        return not module.startswith(f"{_PACKAGE}.cases")
    file = getattr(sys.modules.get(module), "__file__", None)
    return module in sys.builtin_module_names or (module != "__main__" and bool(file) and _in_library(str(file)))


def _release(module: str) -> str:
    top = module.partition(".")[0]
    # Stored simulations outlive an upgrade of this package, which does not change what a user's function returns.
    version = "" if top == _PACKAGE else vars(sys.modules.get(top, sys)).get("__version__", "")
    return f"{module} {version}"
