"""The one way in which settings are read: layers are merged as plain data, and then checked as a dataclass."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from .errors import InputError, require, suggest

Group = TypeVar("Group")


def plain(value: Any) -> Any:
    """``value`` with NumPy's and torch's scalars and arrays as Python's own, which files can hold."""
    if type(value) in (float, int, str):  # first, since a table of candidates has many
        return value
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **{f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)})
    return value.tolist() if hasattr(value, "tolist") else value


def merged(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings, with ``upper`` laid over ``lower``. A value that names a class is taken whole."""
    result = dict(lower)
    for key, value in upper.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), Mapping) and "class_path" not in value
        result[key] = merged(result[key], value) if nested else value
    return result


def as_settings(kind: type[Group], given: Any, name: str) -> Group:
    """A group of settings of the dataclass ``kind``, from one of that kind, from a dict, or from ``None``."""
    if isinstance(given, kind):
        return given
    require(isinstance(given, Mapping | None), f"{name} must be a dict of settings, not {given!r}.")
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in given or {}:
        require(key in known, f"{name} has no setting {key}.{suggest(str(key), known)}")
    try:
        # replace() sets the fields that took their defaults, which msgspec would leave out of files.
        return dataclasses.replace(msgspec.convert(plain(given or {}), kind))  # type: ignore[type-var]
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: {error}") from None
