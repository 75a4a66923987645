"""Time and memory. Each figure is measured in a process of its own, on Linux.

python benchmarks/speed.py [NAME ...]
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "data" / "policies" / "source.safetensors"
VSOED = [sys.executable, "-m", "lightning_vsoed"]


def peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB at most"


def spce(trajectories: int = 2000, contrasts: int = 10**6) -> None:
    import lightning_vsoed as vsoed

    policy, start = vsoed.Policy.load(SOURCE), time.perf_counter()
    scores = vsoed.score(policy, vsoed.cases.source(), trajectories=trajectories, contrasts=contrasts, seed=1000)
    print(f"{scores['information']} in {time.perf_counter() - start:.1f} s, {peak()}")


def spce_ten_million() -> None:
    spce(100, 10**7)


def decision() -> None:
    import lightning_vsoed as vsoed

    experiment = vsoed.Policy.load(SOURCE).start()
    while experiment.stage < 28:
        experiment.tell({"log_intensity": 1.0})
    times = []
    for reading in range(1000):  # each differs, as the design of a known history is kept
        start = time.perf_counter()
        experiment.tell({"log_intensity": 1 + reading / 1000})
        experiment.ask()
        times.append(time.perf_counter() - start)
        experiment.undo()
    print(f"the 29th result and the 30th design: {1000 * statistics.median(times):.2f} ms (median)")


def rate(devices: int, compile: bool) -> float:
    """Trajectories a second on `source` after its warm start, from the policy's own training curve."""
    import lightning_vsoed as vsoed

    with tempfile.TemporaryDirectory() as folder:
        flags = f"--trainer.devices {devices} --trainer.max_steps 24 --model.warm_start 0 --model.compile {compile}"
        flags += " --evaluation.contrasts 10 --data.validation_trajectories 4"
        command = [*VSOED, "fit", "-c", "source", *flags.split(), "--trainer.default_root_dir", folder]
        subprocess.run(command, check=True, capture_output=True)
        curve = vsoed.Policy.load(Path(folder) / "policy.safetensors").provenance.curve
    return (curve[-1][1] - curve[2][1]) / (curve[-1][0] - curve[2][0])


def ranks() -> None:
    one, two = rate(1, False), rate(2, False)
    print(f"one rank: {one:.0f} a second; two: {two:.0f}, {two / one:.2f} times as many")


def two_cores() -> None:
    print(f"two compiled ranks: {rate(2, True):.0f} a second")


def training(horizon: int = 30, batch_size: int = 64, iterations: int = 12) -> None:
    """Also the share of the time that is neither simulation nor an update."""
    import lightning_vsoed as vsoed
    from lightning_vsoed.algorithm.vsoed import VsOED
    from lightning_vsoed.simulation.simulator import Simulator

    spent = {}

    def timed(owner: type, name: str) -> None:
        function = getattr(owner, name)

        def wrapper(*args, **kwargs):
            start = time.perf_counter()
            result = function(*args, **kwargs)
            spent.setdefault(name, []).append((start, time.perf_counter() - start))
            return result

        setattr(owner, name, wrapper)

    timed(Simulator, "roll_out")
    timed(vsoed.VsOEDModule, "training_step")
    timed(vsoed.VsOEDModule, "_finish_iteration")
    with tempfile.TemporaryDirectory() as folder:
        problem, data = vsoed.cases.source(horizon=horizon), {"batch_size": batch_size, "batches": 8}
        data["validation_trajectories"] = 2
        VsOED.choose_deployed_noise = lambda self, budget: 0  # it runs once, whatever the run's length
        vsoed.train(problem, iterations=iterations, folder=folder, progress=False, warm_start=0, data=data)
    first, last = spent["training_step"][0], spent["training_step"][-1]
    start, end = sum(first), sum(last)
    total = {name: sum(took for at, took in calls if start <= at < end) for name, calls in spent.items()}
    overhead = 1 - (total["roll_out"] + total["training_step"] - total["_finish_iteration"]) / (end - start)
    rate = 8 * batch_size * (iterations - 1) / (end - start)
    print(f"N = {horizon}, batch {batch_size}: {rate:.1f} a second, overhead {overhead:.1%}, {peak()}")


def long_horizon() -> None:
    training(horizon=300, iterations=2)


def large_batch() -> None:
    training(batch_size=640, iterations=2)


def solver() -> None:
    import torch

    from lightning_vsoed.cases.plume_field import FiniteVolumes

    FiniteVolumes(torch.rand(1, 2), torch.rand(1, 2))
    start = time.perf_counter()
    FiniteVolumes(torch.rand(32, 2), 10 * torch.randn(32, 2)).field(0.2)
    print(f"{1000 * (time.perf_counter() - start) / 32:.1f} ms a solve, in a batch of 32")


def surrogate() -> None:
    """Held-out errors against new finite-volume solves, for one to three sources at t = 0.2."""
    import torch

    from lightning_vsoed.cases.plume import WIND, probe, surrogates, wind_of
    from lightning_vsoed.cases.plume_field import FiniteVolumes

    start = time.perf_counter()
    concentration, flux = surrogates()
    print(f"bank and fit: {time.perf_counter() - start:.0f} s")
    torch.manual_seed(0)
    errors = []
    for _ in range(300):
        sources, points = torch.rand(3, 2), torch.rand(1, 200, 2).expand(3, -1, -1)
        wind = wind_of({name: prior.sample((1,)) for name, prior in WIND.items()}).expand(3, -1)
        solution, times = FiniteVolumes(sources, wind), torch.full((3, 200), 0.2)
        learned = concentration({"probe": probe(sources[:, None], wind[:, None], points, times).flatten(0, 1)})
        field = (learned.view(3, -1) - solution.at(points, times)).cumsum(0).square().mean(1)
        through = (flux({"release": torch.cat([sources, wind], -1)}) - solution.flux()).cumsum(0).square()
        errors.append(torch.stack([field, through]))
    for name, row in zip(("concentration", "flux"), torch.stack(errors).mean(0).tolist(), strict=True):
        print(name, *(f"{error:.2g}" for error in row))


def sir() -> None:
    """Generates the whole bank in the cache unless it is there, and trains on it."""
    import lightning_vsoed as vsoed
    from lightning_vsoed.simulation.bank import BankStore

    store, start = BankStore(vsoed.cases.sir().models[0]), time.perf_counter()
    store.generate()
    size = sum(path.stat().st_size for path in store.folder.iterdir())
    print(f"1.1 million paths: {time.perf_counter() - start:.0f} s, {size / 1e9:.2f} GB", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-c", "sir", "--trainer.max_time", "00:00:00:20", "--trainer.default_root_dir", folder]
        process, private = subprocess.Popen([*VSOED, "fit", *flags], stderr=subprocess.DEVNULL), 0
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text().split("RssAnon:")
            private = max([private, *(int(part.split()[0]) for part in status[1:])])
            time.sleep(0.1)
    print(f"training: {private / 2**20:.2f} GB of private memory at most")


FIGURES = {
    figure.__name__: figure
    for figure in (
        spce,
        spce_ten_million,
        decision,
        ranks,
        two_cores,
        training,
        long_horizon,
        large_batch,
        solver,
        surrogate,
        sir,
    )
}

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if len(sys.argv) == 2:
        FIGURES[sys.argv[1]]()
    else:
        for name in sys.argv[1:] or FIGURES:
            print(f"{name}:", flush=True)
            subprocess.run([sys.executable, __file__, name], check=True)
