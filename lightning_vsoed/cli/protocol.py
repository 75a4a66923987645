"""``vsoed protocol``."""

import contextlib
import sys

from ..errors import require
from .config import load_configs
from .next import pairs
from .outputs import writable, writing
from .parser import Parser


def _parser(command: str) -> Parser:
    parser = Parser(command)
    add = parser.add_argument
    add("table", nargs="?", help="your own plan, with a row for each experiment: the search's start, and its baseline")
    add("--problem", help="the problem as FILE.py or FILE.py:NAME, or a built-in one's name")
    add("-c", "--config", action="append", default=[], help="a config that names the problem, in place of --problem")
    add("--emulator", metavar="FILE", help="from `vsoed emulate`, in place of the problem's simulator")
    add("-o", "--out", metavar="FILE.csv", help="where to write the protocol that is found")
    add("--report", metavar="FILE.html", help="also write a report")
    add("--minutes", type=float, default=1.0, help="of the search (default 1); 0 only scores the table")
    add("--keep", metavar="TABLE", help="rows that the protocol must hold, or results already in hand")
    add("--goal", action="append", metavar="NAME=WEIGHT", help="of the model, the parameters or the prediction")
    add("--checks", type=float, default=0.0, metavar="SHARE", help="of experiments that test the model, such as 0.25")
    add("--baselines", default="random", help='beside your table: random, planner, or both with a comma; or "none"')
    add("--trajectories", type=int, help="simulated studies in each score (default: 32 to 500)")
    add("--seed", type=int, default=0)
    return parser


def run(command: str, args: list[str]) -> None:
    options = _parser(command).parse_intermixed_args(args)
    config = load_configs(options.config) | ({"problem": options.problem} if options.problem else {})
    require(config.get("problem"), "No problem is given. Use --problem FILE.py.")
    if not options.minutes:
        require(options.table, "--minutes 0 only scores a table, but none is given.")
        require(
            not (options.out or options.keep or options.checks), "--out, --keep and --checks need --minutes above 0."
        )
    for name, suffixes in ((options.out, (".csv",)), (options.report, (".html", ".htm"))):
        if name:
            output = writable(name, [options.table, options.keep])
            require(output.suffix.lower() in suffixes, f"The name {output} must end in {suffixes[0]}.")
    named = [] if options.baselines == "none" else options.baselines.split(",")
    require(set(named) <= {"random", "planner"}, f'--baselines is "{options.baselines}"; give random, planner or none.')
    require(options.trajectories is None or options.trajectories > 1, "--trajectories must be 2 or more.")
    goal = pairs(options.goal, "--goal")
    if goal is None and isinstance(config.get("model"), dict):
        goal = config["model"].get("goal")

    from ..advisors.protocol import Protocol
    from ..workflows.evaluate import evaluate
    from ..workflows.optimize import optimize_protocol
    from .problems import load_problem

    answer = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # a simulator's own prints must not get into the answer
        problem = load_problem(
            config["problem"], config.get("problem_args"), options.emulator or config.get("emulator")
        )
        given = [Protocol(problem, options.table, goal=goal)] if options.table else []
        if options.minutes:
            settings = {name: getattr(options, name) for name in ("keep", "checks", "seed")}
            protocol = optimize_protocol(problem, options.minutes, goal=goal, start=next(iter(given), None), **settings)
        else:
            protocol = given.pop()
        if options.out:  # before the scores, so that an interruption does not lose it
            with writing(options.out):
                protocol.save(options.out)
        print(protocol, end="\n\n", file=answer, flush=True)
        comparison = evaluate(
            protocol, problem, baselines=[*given, *named], trajectories=options.trajectories, seed=options.seed
        )
        print(comparison, file=answer, flush=True)
        if options.report:
            from ..evaluation.report import write_report

            with writing(options.report):
                write_report(options.report, protocol, problem, comparison, seed=options.seed)
    for name in filter(None, (options.out, options.report)):
        print(f"Wrote {name}")
