"""``vsoed evaluate`` and ``vsoed report``."""

import contextlib
import json
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, require
from .config import load_configs
from .next import pairs
from .parser import Parser
from .shipped import policy_path

if TYPE_CHECKING:
    from ..advisors.policy import Policy
    from ..problem.problem import Problem


def _parser(command: str) -> Parser:
    parser = Parser(command)
    add = parser.add_argument
    add("policy", help="a policy file, a run's folder, or a shipped policy's name")
    add("-c", "--config", action="append", default=[], help="the config that names the problem, unless it is built in")
    add("--problem", help="the problem as FILE.py:NAME, in place of a config")
    add("--emulator", metavar="FILE", help="from `vsoed emulate`, in place of the problem's simulator")
    measures = ("auto", "spce", "adaptive", "variational")
    add("--measure", choices=measures, default="auto", help="default: sPCE where it is valid")
    add("--trajectories", type=int, help="default: 200 to 1,000 for sPCE, 10,000 if variational; fewer for planners")
    add("--contrasts", type=int, help="sPCE's L; default: enough for the policy, up to a million")
    add("--baselines", default="greedy,fixed,random", help='also planner, which greedy brings; or "none"')
    add("--iterations", type=int, help="training of each baseline; default: as the policy's, or about a minute")
    add("--until", action="append", metavar="NAME=VALUE", help="a stopping rule to try, as for next; once a name")
    add("--seed", type=int, default=0)
    if command == "report":
        add("-o", "--output", help="default: report.html beside a run's policy, else NAME-report.html here")
    else:
        add("--json", action="store_true", help="print one JSON object")
    return parser


def run(command: str, args: list[str]) -> None:
    options = _parser(command).parse_args(args)

    from ..advisors.policy import Policy

    path = policy_path(options.policy)
    policy = Policy.load(path)
    config = load_configs(options.config) | ({"problem": options.problem} if options.problem else {})
    bank_dir = config["data"].get("bank_dir") if isinstance(config.get("data"), dict) else None
    output = _output(options.output, path) if command == "report" else None

    from ..workflows.evaluate import evaluate
    from .problems import with_emulator

    with contextlib.redirect_stdout(sys.stderr):  # a simulator's own prints must not spoil the JSON
        emulator = options.emulator or config.get("emulator")
        problem = with_emulator(_problem(policy, config, bool(options.config)), emulator)
        comparison = evaluate(
            policy,
            problem,
            baselines=[] if options.baselines == "none" else options.baselines.split(","),
            bank_dir=bank_dir,
            until=pairs(options.until, "--until"),
            **{key: getattr(options, key) for key in ("iterations", "measure", "trajectories", "contrasts", "seed")},
        )
    print(json.dumps(_finite(comparison)) if getattr(options, "json", False) else comparison)
    if output:
        from ..evaluation.report import write_report

        try:
            write_report(output, policy, problem, comparison, seed=options.seed, bank_dir=bank_dir)
        except OSError as error:
            raise InputError(f"Cannot write {output}: {error.strerror}.") from None
        print(f"Wrote {output}")


def _output(given: str | None, policy: Path) -> Path:
    output = Path(
        given or (policy.with_name("report.html") if policy.stem == "policy" else f"{policy.stem}-report.html")
    )
    require(output.suffix.lower() in (".html", ".htm"), f"The report's name must end in .html, unlike {output}.")
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK), f"Cannot write to {folder}. Choose another --output.")
    return output


def _problem(policy: "Policy", config: dict[str, Any], configured: bool) -> "Problem":
    """The user's own, or else a built-in one. Whatever else the file names is never imported."""
    from ..cases import BUILT_IN
    from .problems import built_in, load_problem

    if configured or "problem" in config:
        return load_problem(config.get("problem"), config.get("problem_args"))
    name = policy.provenance.problem
    require(
        name in BUILT_IN,
        "This policy's problem is not built in, and a policy file is never trusted to name code. "
        "Give the config that you trained with (--config), or the problem itself (--problem FILE.py:NAME).",
    )
    return built_in(str(name), policy.provenance.problem_args)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
