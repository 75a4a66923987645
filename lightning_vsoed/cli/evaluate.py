"""``vsoed evaluate`` and ``vsoed report``."""

import contextlib
import json
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, require
from .config import configured_goal, load_configs
from .next import pairs
from .parser import Parser
from .shipped import policy_name, policy_path

if TYPE_CHECKING:
    from ..advisors.policy import Policy
    from ..problem.problem import Problem


def _parser(command: str) -> Parser:
    parser = Parser(command)
    add = parser.add_argument
    add("policy", nargs="?", help="a policy file, a run's folder, or a shipped policy's name; default: the planner")
    add("-c", "--config", action="append", default=[], help="the config that names the problem, unless it is built in")
    add("--problem", help="the problem as FILE.py:NAME, in place of a config")
    add("--emulator", metavar="FILE", help="from `vsoed emulate`, in place of the problem's simulator")
    measures = ("auto", "spce", "adaptive", "variational")
    add("--measure", choices=measures, default="auto", help="default: sPCE where it is valid")
    add("--trajectories", type=int, help="default: 200 to 1,000 for sPCE, to 10,000 if variational; planners fewer")
    add("--contrasts", type=int, help="sPCE's L; default: enough for the policy, up to a million")
    add("--baselines", default="greedy,fixed,random", help='also planner, which greedy brings; or "none"')
    add(
        "--iterations",
        type=int,
        help="effort on the fixed and trained baselines; default: as the policy's, or about a minute",
    )
    add("--until", action="append", metavar="NAME=VALUE", help="a stopping rule to try, as for next; once a name")
    add("--checks", type=float, default=0.0, metavar="SHARE", help="score the planner, with this share of checks")
    add("--truth", metavar="FILE.py:NAME", help="a problem that differs from the model, in which each method also runs")
    add("--seed", type=int, default=0)
    if command == "report":
        add("--history", metavar="FILE", help="measured results, to show over the fit with its check")
        add("-o", "--output", help="default: report.html beside a run's policy, else NAME-report.html here")
    else:
        add("--json", action="store_true", help="print one JSON object")
    return parser


def run(command: str, args: list[str]) -> None:
    options = _parser(command).parse_args(args)

    require(options.policy or options.problem or options.config, "Give a policy, or --problem FILE.py for the planner.")

    from ..advisors.policy import Policy

    path = policy_path(options.policy) if options.policy else None
    policy = Policy.load(path) if path else None
    config = load_configs(options.config) | ({"problem": options.problem} if options.problem else {})
    bank_dir = config["data"].get("bank_dir") if isinstance(config.get("data"), dict) else None
    output = _output(options.output, path) if command == "report" else None

    from ..advisors.planner import Planner
    from ..workflows.evaluate import evaluate
    from .problems import load_problem, with_emulator

    with contextlib.redirect_stdout(sys.stderr):  # a simulator's own prints must not spoil the JSON
        emulator = options.emulator or config.get("emulator")
        problem = with_emulator(_problem(policy, config, bool(options.config)), emulator)
        advisor: Policy | Planner | None = policy
        if advisor is None or options.checks:
            goal = None if policy else configured_goal(config)
            advisor = Planner(problem, policy, goal=goal, seed=options.seed, checks=options.checks)
        experiment = advisor.start(options.history) if output and options.history else None
        comparison = evaluate(
            advisor,
            problem,
            baselines=[] if options.baselines == "none" else options.baselines.split(","),
            bank_dir=bank_dir,
            until=pairs(options.until, "--until"),
            truth=load_problem(options.truth, None) if options.truth else None,
            **{key: getattr(options, key) for key in ("iterations", "measure", "trajectories", "contrasts", "seed")},
        )
    print(json.dumps(_finite(comparison)) if getattr(options, "json", False) else comparison)
    if output:
        from ..evaluation.report import write_report

        named = config.get("problem") or (policy and policy.provenance.problem)
        advisor_name = type(advisor).__name__ + (f" ({policy_name(path)})" if path else "")
        try:
            write_report(
                output, advisor, problem, comparison, seed=options.seed, bank_dir=bank_dir, experiment=experiment,
                advisor_name=advisor_name, problem_name=Path(str(named)).name,
            )  # fmt: skip
        except OSError as error:
            raise InputError(f"Cannot write {output}: {error.strerror}.") from None
        print(f"Wrote {output}")


def _output(given: str | None, policy: Path | None) -> Path:
    stem = policy.stem if policy else "planner"
    output = Path(given or (policy.with_name("report.html") if policy and stem == "policy" else f"{stem}-report.html"))
    require(output.suffix.lower() in (".html", ".htm"), f"The report's name must end in .html, unlike {output}.")
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK), f"Cannot write to {folder}. Choose another --output.")
    return output


def _problem(policy: "Policy | None", config: dict[str, Any], configured: bool) -> "Problem":
    """The user's own, or else a built-in one. Whatever else the file names is never imported."""
    from ..cases import BUILT_IN
    from .problems import built_in, load_problem

    if policy is None or configured or "problem" in config:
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
