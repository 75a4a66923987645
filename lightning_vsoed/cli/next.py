"""``vsoed next``. It needs the policy file alone, and no Lightning."""

import argparse
import json
from collections.abc import Callable
from typing import Any, TextIO

from ..errors import require
from ..tables.cells import parse_number
from .parser import Parser
from .shipped import policy_path


def run(command: str, args: list[str]) -> None:
    parser = Parser(command)
    parser.add_argument("policy", help="a policy file, a run's folder, or a shipped policy's name")
    add_options(parser)
    options = parser.parse_intermixed_args(args)

    from ..advisors.policy import Policy

    answer(Policy.load(policy_path(options.policy)).start, options)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Those that ``next`` and ``plan`` share."""
    parser.add_argument(
        "history", nargs="?", help="a table with a row for each experiment so far: CSV, xlsx or Markdown"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--check-fit", action="store_true", help="give the check of the fit, whatever its verdict")
    parser.add_argument("--level", type=float, default=0.9, help="level of the credible intervals (default 0.9)")
    each: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}
    parser.add_argument("--context", **each, help="what is known beforehand, unless the history has it; once a name")
    parser.add_argument(
        "--until", **each, help="stop at a standard deviation (rate=0.05, rate=20%%) or probability (model=0.99)"
    )
    parser.add_argument("--count", type=int, help="how many new designs to give (default: the rest of the round)")


def pairs(texts: list[str] | None, flag: str, numbers: bool = True) -> dict[str, Any] | None:
    """The ``NAME=VALUE`` of each use of a flag."""
    found: dict[str, Any] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        number = parse_number(value, ".") if "," not in value else None
        text_will_do = not numbers or (flag == "--until" and value.endswith("%"))
        require(
            name and value and (number is not None or text_will_do),
            f'{flag} is "{text}". Write NAME=VALUE, with a decimal point, and give the flag once for each name.',
        )
        found[name] = value if text_will_do else number
    return found or None


def answer(start: Callable[..., Any], options: argparse.Namespace, output: TextIO | None = None) -> None:
    """Print where the experiment stands that ``start(history, context=, until=)`` gives."""
    from ..live.status import in_words, status

    context, until = pairs(options.context, "--context", numbers=False), pairs(options.until, "--until")
    experiment = start(options.history, context=context, until=until)
    found = status(experiment, options.level, count=options.count)
    if options.check_fit:
        found |= {"fit": experiment.check_fit(), "checks": [experiment.is_check(own) for own in found["designs"]]}
    print(json.dumps(found) if options.json else in_words(experiment, found), file=output)
    if options.history is None and not options.json:
        header = ",".join(column.name for column in experiment.columns)
        print(f"\nKeep the results in a CSV file with the header {header}", file=output)
