"""``vsoed emulate``."""

import contextlib
import sys

from ..errors import require
from .config import load_configs
from .outputs import writable, writing
from .parser import Parser


def _parser(command: str) -> Parser:
    parser = Parser(command)
    add = parser.add_argument
    add("--problem", help="the problem as FILE.py or FILE.py:NAME, or a built-in one's name")
    add("-c", "--config", action="append", default=[], help="a config that names the problem, in place of --problem")
    add("--calls", type=int, help="the budget; a call is one experiment at one set of parameters")
    add("-o", "--out", metavar="FILE", help="the emulator to write, such as emulator.safetensors")
    add("--runs", metavar="TABLE", help="calls that were made elsewhere, with their results; on top of --calls")
    add("--inputs", metavar="TABLE.csv", help="make no call, and write the inputs of --calls calls, to run elsewhere")
    add("--around", metavar="HISTORY", help="spend the calls where this experiment's posterior is; needs --emulator")
    add("--emulator", metavar="FILE", help="the earlier emulator, which gives that posterior")
    add("--timeout", type=float, metavar="SECONDS", help="after which a call counts as failed")
    add("--store", metavar="FOLDER", help="for the calls, in place of the cache")
    add("--seed", type=int, default=0)
    return parser


def run(command: str, args: list[str]) -> None:
    options = _parser(command).parse_args(args)
    config = load_configs(options.config) | ({"problem": options.problem} if options.problem else {})
    require(config.get("problem"), "No problem is given. Use --problem FILE.py.")
    require(options.calls is not None or options.runs, "Give a budget, such as --calls 5000, or a table with --runs.")
    require(bool(options.out) != bool(options.inputs), "Give --out FILE for an emulator, or --inputs TABLE.csv.")
    require(not (options.inputs and (options.runs or options.around)), "--inputs goes with --calls alone.")
    require(bool(options.around) == bool(options.emulator), "--around HISTORY and --emulator FILE go together.")
    output = writable(options.out or options.inputs, [options.runs, options.around, options.problem])
    require(
        not options.inputs or output.suffix.lower() == ".csv", f"The table's name must end in .csv, unlike {output}."
    )
    require(not (options.inputs and output.exists()), f"{output} exists, and may hold results. Choose another name.")

    from ..advisors.planner import Planner
    from ..emulation.emulate import emulate, write_calls_to_run
    from .problems import load_problem

    with contextlib.redirect_stdout(sys.stderr):  # a simulator's own prints must not get into the report
        problem = load_problem(config["problem"], config.get("problem_args"), options.emulator)
        if not options.inputs:
            around = Planner(problem).start(options.around) if options.around else None
            settings = {name: getattr(options, name) for name in ("runs", "timeout", "store", "seed")}
            fast = emulate(problem, options.calls, around=around, **settings)
    with writing(output):
        if options.inputs:
            write_calls_to_run(problem, options.calls, output, seed=options.seed)
            print(f"Wrote {output}. Run each row, add a column for each result, and give the table as --runs.")
        else:
            fast.save(output)
            print(f"{fast.accuracy}\nWrote {output}. Give it to the other commands as --emulator.")
