"""``vsoed serve``."""

import argparse
import contextlib
import importlib.util
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import VsOEDWarning, require, require_count
from .config import load_configs
from .next import pairs
from .parser import Parser
from .plan import add_planner_options, planner_for
from .shipped import policy_name, policy_path

if TYPE_CHECKING:
    from ..live.advisor import Advisor

PORT = 8765


def _parser(command: str) -> Parser:
    parser = Parser(command)
    add = parser.add_argument
    add("policy", nargs="?", help="a policy file, a run's folder, or a shipped policy's name")
    add("--advisor", metavar="FILE.py:NAME", help="an advisor of your own, in place of a policy or a problem")
    add("--protocol", metavar="FILE", help="a table of designs to run in turn, for the problem of --problem")
    add("--dir", required=True, help="the folder of the experiments' CSV files")
    add("--accept-changes", action="store_true", help="that folder's files hold for the problem, though it has changed")
    add("--port", type=int, default=PORT, help=f"default {PORT}; 0 takes a free one")
    add("--host", default="127.0.0.1", help="the address to listen on; any but this machine's own needs a token")
    add("--token", default=os.environ.get("VSOED_TOKEN"), help="what each request must carry; better set VSOED_TOKEN")
    add("--allow-origin", action="append", default=[], metavar="URL", help="another site that may use the server")
    add("--until", action="append", metavar="NAME=VALUE", help="stop each experiment here, as in vsoed next")
    add_planner_options(parser.add_argument_group("with a problem, the planner answers"))  # type: ignore[arg-type]
    return parser


def run(command: str, args: list[str]) -> None:
    options = _parser(command).parse_args(args)
    require(
        all(map(importlib.util.find_spec, ("fastapi", "uvicorn"))),
        'The server needs FastAPI and uvicorn. In your clone of lightning-vsoed, run: pip install ".[serve]"',
    )
    from ..serve.guard import as_browsers_send, is_loopback

    host, token = options.host, options.token or None
    _require_one_advisor(options)
    require_count(options.port, "--port", 0, 65_535)
    require(
        token or is_loopback(host),
        f"--host {host} lets other machines in, so it needs a token. Set VSOED_TOKEN, or give --token.",
    )
    require(
        not token or re.fullmatch(r"[\w.~+/=-]{16,256}", token, re.ASCII),
        "A token is 16 to 256 letters, digits and -._~+/=. "
        'To make one: python -c "import secrets; print(secrets.token_hex())"',
    )
    _serve(options, token, [as_browsers_send(url) for url in options.allow_origin])


def _require_one_advisor(options: argparse.Namespace) -> None:
    """No option is passed over in silence."""
    problem = options.problem or options.config
    others = options.policy or options.protocol or problem
    require(not (options.advisor and others), "--advisor brings its own problem. Leave out the policy and the problem.")
    planners = next((name for name in ("horizon", "goal", "particles", "seed", "checks") if getattr(options, name)), "")
    if options.protocol:
        require(problem, "A protocol needs its problem. Give --problem FILE.py too.")
        require(not options.policy, "Give a policy or --protocol, not both.")
        require(not planners, f"--{planners} is the planner's, and a protocol's designs are fixed. Leave it out.")
    elif not problem:
        require(options.policy or options.advisor, "Give a policy, or --problem FILE.py for the planner, or both.")
        require(not planners, f"--{planners} is the planner's. Give --problem too, or leave it out.")
        require(not options.emulator, "--emulator stands in for a problem's simulator. Give --problem too.")


def _serve(options: argparse.Namespace, token: str | None, origins: list[str]) -> None:
    from ..live.stopping import Until
    from ..serve.app import make_app
    from ..serve.folder import Folder
    from ..serve.server import listen, serve
    from ..serve.store import Store

    until = pairs(options.until, "--until")
    advisor, title = _advisor(options)
    if advisor.context_names and until:
        Until(advisor.spec, until)
    elif not advisor.context_names:
        advisor.start(until=until).ask()  # a bad rule is refused now, and the first request is not the slow one
    with contextlib.closing(Folder(options.dir)) as folder, listen(options.host, options.port) as listener:
        store = Store(advisor, folder, until, options.accept_changes)
        for text in store.warnings:
            warnings.warn(text, VsOEDWarning, stacklevel=1)
        app, (host, port) = make_app(store, title, token, origins), listener.getsockname()[:2]
        address = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
        print(f"Serving {options.dir} at {address}\nCtrl-C stops it.", flush=True)
        serve(app, listener)


def _advisor(options: argparse.Namespace) -> tuple["Advisor", str]:
    """It and the words for it. Only an advisor, a problem or a config runs any code of the user's."""
    from ..advisors.policy import Policy
    from ..advisors.protocol import Protocol
    from .problems import load_advisor, load_problem

    if options.advisor:
        return load_advisor(options.advisor), f"Designs by {Path(options.advisor).name}"
    path = policy_path(options.policy) if options.policy else None
    named = path and f"the policy {policy_name(path)}"
    if problem := options.problem or "".join(options.config[-1:]):
        subject = Path(problem).name + (f", emulated by {Path(options.emulator).name}" if options.emulator else "")
        if options.protocol:
            title = f"Designs by the protocol {Path(options.protocol).name} for {subject}"
            config = load_configs(options.config)
            emulator = options.emulator or config.get("emulator")
            own = load_problem(options.problem or config.get("problem"), config.get("problem_args"), emulator)
            return Protocol(own, options.protocol), title
        return planner_for(options), f"Designs by the planner for {subject}" + (f", with {named}" if named else "")
    return Policy.load(policy_path(options.policy)), f"Designs by {named}"
