"""Names of experiments that are safe as names of files on Linux, macOS and Windows."""

import re
import unicodedata
from collections.abc import Collection

from ..errors import require

NAME_LENGTH = 64
NAME_BYTES = 200  # file systems allow 255, which must also hold the endings of temporary files
RULE = (
    f"A name has up to {NAME_LENGTH} letters, digits, spaces and ._-+(), with a letter or a digit first and no dot or "
    "space last. Windows keeps some names, such as NUL."
)
_NAME = re.compile(r"\w([\w .+()-]*[\w+()-])?")
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)
_JOINERS = "\u200c\u200d"  # part of the spelling in Persian and Sinhala


def require_valid(name: str) -> None:
    # Combining marks, such as the vowels of Hindi and Thai, are no letters to a regular expression.
    letters = name[:1] + "".join(c for c in name[1:] if unicodedata.category(c)[0] != "M" and c not in _JOINERS)
    require(
        len(name) <= NAME_LENGTH
        and _NAME.fullmatch(letters)
        and len(name.encode()) <= NAME_BYTES
        and not _DEVICES.fullmatch(unicodedata.normalize("NFKC", name)),  # Windows takes COM¹ for COM1
        f"{name[:80]!r} cannot name an experiment. {RULE}",
    )


def spelled_as_stored(name: str, stored: Collection[str]) -> str:
    """The one of ``stored`` that is ``name``, however its accents are composed; or ``name`` if it is new."""
    require_valid(name)
    if name in stored:
        return name
    name = unicodedata.normalize("NFC", name)
    for other in stored:
        composed = unicodedata.normalize("NFC", other)
        if composed == name:
            return other
        require(
            composed.upper().casefold() != name.upper().casefold(),
            f'"{name}" differs from the experiment "{other}" only in case, so Windows and macOS would take them for '
            f'one file. Use "{other}", or another name.',
        )
    return name
