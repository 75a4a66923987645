"""``vsoed plan``. Unlike ``vsoed next``, it runs the problem's code."""

import argparse
import contextlib
import sys
from typing import TYPE_CHECKING

from ..errors import require
from .config import configured_goal, load_configs
from .next import add_options, answer, pairs
from .parser import Parser
from .shipped import policy_path

if TYPE_CHECKING:
    from ..advisors.planner import Planner


def run(command: str, args: list[str]) -> None:
    parser = Parser(command)
    add_planner_options(parser)
    parser.add_argument("--policy", help="a policy to guide the planner: a file, a run's folder, or a shipped one")
    add_options(parser)
    options = parser.parse_intermixed_args(args)
    output = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # a simulator's own prints must not spoil the JSON
        answer(planner_for(options).start, options, output)


def add_planner_options(parser: argparse.ArgumentParser) -> None:
    """Those that ``plan`` and ``serve`` share."""
    add = parser.add_argument
    add("--problem", help="the problem as FILE.py or FILE.py:NAME, or a built-in one's name")
    add("-c", "--config", action="append", default=[], help="a config that names the problem, in place of --problem")
    add("--emulator", metavar="FILE", help="from `vsoed emulate`, in place of the problem's simulator")
    add("--horizon", type=int, help="experiments in all, those in the history included (default: the problem's)")
    add("--goal", action="append", metavar="NAME=WEIGHT", help="of the model, the parameters or the prediction")
    add("--particles", type=int, help="for each model (default 2048)")
    add("--checks", type=float, default=0.0, metavar="SHARE", help="of experiments that test the model, such as 0.25")
    add("--seed", type=int, default=0)


def planner_for(options: argparse.Namespace) -> "Planner":
    config = load_configs(options.config) | ({"problem": options.problem} if options.problem else {})
    require(config.get("problem"), "No problem is given. Use --problem FILE.py; for a policy alone, use `vsoed next`.")

    from ..advisors.planner import Planner
    from ..advisors.policy import Policy
    from .problems import load_problem

    policy = Policy.load(policy_path(options.policy)) if options.policy else None
    goal = pairs(options.goal, "--goal")
    if goal is None and policy is None:
        goal = configured_goal(config)
    effort = {} if options.particles is None else {"particles": options.particles}
    problem = load_problem(config["problem"], config.get("problem_args"), options.emulator or config.get("emulator"))
    planner = Planner(problem, policy, goal=goal, seed=options.seed, checks=options.checks, **effort)
    return planner if options.horizon is None else planner.with_horizon(options.horizon)
