"""One YAML file as a dict, in any encoding, within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from .. import limits
from ..errors import InputError, require
from ..files import decode, read_bytes

_FLOAT = re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.(inf|Inf|INF))$")
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,40})$")


class _Loader(yaml.SafeLoader):
    """Numbers as people mean them: 1e-3 is one, and 1:00:00:00 is not. A key may stand only once."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, form) for tag, form in forms if tag.rsplit(":", 1)[1] not in ("int", "float", "timestamp")]
        for first, forms in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                why = f'"{key.value}" stands twice' if isinstance(key, yaml.ScalarNode) else "a key must be a name"
                raise yaml.MarkedYAMLError(problem=why, problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _FLOAT, list("-+.0123456789"))


def read_yaml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.CONFIG_BYTES, "config"), path)
    text = re.sub(r"(?m)[ \t]+(?=\r*$)", "", text) if "\t" in text and len(text) < 2**14 else text
    try:
        _require_within_limits(text.replace("\u00a0", " "), path)
        document = yaml.load(text.replace("\u00a0", " "), _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise InputError(f"{path}{place}: not valid YAML: {getattr(error, 'problem', None) or error}.") from None
    require(isinstance(document, dict | None), f"{path} must hold keys and values, such as `problem: source`.")
    return document or {}


def _require_within_limits(text: str, path: Path) -> None:
    """Count nodes and depth as they would be with aliases expanded, from the parser's events alone."""
    anchors: dict[str, tuple[int, int]] = {}  # nodes and depth
    open_nodes: list[list[Any]] = []  # anchor, nodes before it, depth below it
    nodes = 0
    for event in yaml.parse(text, _Loader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append([event.anchor, nodes, 0])
            anchors.pop(str(event.anchor), None)
            nodes += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, below = open_nodes.pop()
            depth = below + 1
            anchors[anchor] = nodes - before, depth
        elif isinstance(event, yaml.ScalarEvent):
            anchors[str(event.anchor)] = size = 1 + len(event.value) // 100, 0
            nodes += size[0]
        elif isinstance(event, yaml.AliasEvent):
            require(event.anchor in anchors, f"{path}: the alias *{event.anchor} is undefined, or contains itself.")
            count, depth = anchors[str(event.anchor)]
            nodes += count
        if open_nodes:
            open_nodes[-1][2] = max(open_nodes[-1][2], depth)
        require(
            len(open_nodes) + depth <= limits.CONFIG_DEPTH,
            f"{path} nests deeper than the limit of {limits.CONFIG_DEPTH}.",
        )
        require(
            nodes <= limits.CONFIG_NODES, f"{path} expands to more than the limit of {limits.CONFIG_NODES:,} values."
        )
