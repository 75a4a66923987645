"""What a user waits for, in seconds on one thread. It needs only public names, so it can time a release too.

python benchmarks/waits.py [NAME ...]
"""

import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ANY_THREADS = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
os.environ["OMP_NUM_THREADS"] = "1"

import torch  # noqa: E402
from torch.distributions import LogNormal, Normal, Uniform  # noqa: E402

import lightning_vsoed as vsoed  # noqa: E402

ROOT = Path(vsoed.__file__).parents[1]
VSOED = [sys.executable, "-m", "lightning_vsoed"]


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    print(f"{what}: {time.perf_counter() - start:.2f} s", flush=True)


def decay(horizon: int, batch: int = 1) -> vsoed.Problem:
    """The README's problem."""

    def observe(p, design):
        return {"signal": Normal(p["amplitude"] * torch.exp(-p["rate"] * design["time"]), 0.05)}

    model = vsoed.Model(observe, prior={"rate": LogNormal(0.0, 1.0)}, nuisance={"amplitude": Uniform(0.5, 2.0)})
    return vsoed.Problem(model, design={"time": vsoed.Interval(0, 10)}, horizon=horizon, batch=batch)


def readme() -> None:
    problem = decay(5)
    with timed("a minute's training"):
        policy = vsoed.train(problem, minutes=1, progress=False)
    with timed("evaluate"):
        comparison = vsoed.evaluate(policy, problem)
    with timed("the report"):
        vsoed.write_report("report.html", policy, problem, comparison)
    print(comparison)


def next_design() -> None:
    commands = {
        "vsoed next": [*VSOED, "next", "source", ROOT / "data" / "histories" / "source.csv"],
        "import torch alone": [sys.executable, "-c", "import torch"],
    }
    for what, command in commands.items():
        times = []
        for _ in range(7):
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
        print(f"{what}: {statistics.median(times):.2f} s (median)")


def undo() -> None:
    times = 10 * torch.rand(1000)
    signals = torch.exp(-0.5 * times) + 0.05 * torch.randn(1000)
    rows = [{"time": float(t), "signal": float(y)} for t, y in zip(times, signals, strict=True)]
    experiment = vsoed.Planner(decay(1001)).start(rows)
    with timed("undo after 1,000 results"):
        experiment.undo()


def plate() -> None:
    problems = {"the README's problem": decay(96, 96)}
    for name in ("pharmacology/enzyme", "psychology/weibull"):
        problem = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["problem"]
        design = {part.names: part.space for part in problem.design.parts}
        problems[name] = vsoed.Problem(problem.models, design, horizon=96, batch=96)
    for name, problem in problems.items():
        experiment = vsoed.Planner(problem).start()
        with timed(f"a batch of 96, {name}"):
            experiment.ask(96)


def many_parameters() -> None:
    """A linear model, whose information has a closed form."""
    names, truth = tuple(f"x{i}" for i in range(50)), torch.randn(50)

    def observe(p, design):
        return {"y": Normal((p["w"] * torch.stack([design[name] for name in names], -1)).sum(-1), 0.3)}

    problem = vsoed.Problem(
        vsoed.Model(observe, {"w": Normal(torch.zeros(50), 1.0)}), {names: vsoed.Interval(-1, 1)}, 40
    )
    with timed("40 experiments with 50 parameters"):
        experiment = vsoed.Planner(problem).start()
        while design := experiment.ask():
            experiment.tell(
                {"y": float(truth @ torch.tensor([design[name] for name in names]) + 0.3 * torch.randn(()))}
            )
    designs = torch.tensor([[row[name] for name in names] for row in experiment.history])
    print(f"they gain {torch.logdet(torch.eye(40) + designs @ designs.T / 0.3**2) / 2:.1f} nats")


def busy() -> None:
    """With torch's own number of threads."""

    def quickstart(folder: str) -> None:
        command = [*VSOED, "fit", "--config", "quickstart", "--trainer.default_root_dir", folder]
        subprocess.run(command, check=True, capture_output=True, env=ANY_THREADS)

    with timed("the quickstart"):
        quickstart("alone")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            with timed("the quickstart beside one busy process"):
                quickstart("beside")
        finally:
            other.kill()


if __name__ == "__main__":
    warnings.simplefilter("ignore", vsoed.VsOEDWarning)
    waits = {wait.__name__: wait for wait in (readme, next_design, undo, plate, many_parameters, busy)}
    for name in sys.argv[1:] or waits:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            torch.manual_seed(0)
            waits[name]()
