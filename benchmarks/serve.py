"""How fast `vsoed serve` answers on loopback, what it holds in memory, and what survives `kill -9`.

python benchmarks/serve.py latency | crowd | memory | kills [--policy source]
"""

import argparse
import contextlib
import http.client
import json
import multiprocessing
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import lightning_vsoed as vsoed
from lightning_vsoed.cli.main import main
from lightning_vsoed.cli.shipped import policy_path
from lightning_vsoed.networks.agent import Follower
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

FAST = "?posterior=false"
FORKS = multiprocessing.get_context("forkserver")  # a hundred restarts need not import torch a hundred times


class Client:
    def __init__(self, port):
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)

    def call(self, path, body=None):
        headers = {"Content-Type": "application/json"}
        self.connection.request("POST" if body else "GET", f"/experiments{path}", body and json.dumps(body), headers)
        response = self.connection.getresponse()
        answer = json.loads(response.read())
        assert response.status == 200, answer
        return answer

    def timed(self, name, stage, observation, query):
        start = time.perf_counter()
        self.call(f"/{name}/results{query}", {"stage": stage, "observation": observation})
        return time.perf_counter() - start


@contextlib.contextmanager
def server(policy, folder, forked=False):
    """Gives its port and its process, which is killed at the end."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    args = ["serve", str(policy), "--dir", str(folder), "--port", str(port)]
    if forked:
        (process := FORKS.Process(target=main, args=(args,))).start()
    else:
        process = subprocess.Popen([sys.executable, "-m", "lightning_vsoed", *args], stdout=subprocess.DEVNULL)
    try:
        for _ in range(6000):
            with contextlib.suppress(ConnectionError):
                Client(port).call("/warm" + FAST)
                break
            time.sleep(0.01)
        yield port, process
    finally:
        process.kill()
        process.join() if forked else process.wait()


def results(policy, count):
    """The observations of ``count`` simulated runs of a policy for a built-in problem."""
    past = policy.provenance
    simulator = Simulator(getattr(vsoed.cases, past.problem)(**past.problem_args))
    with seeded("serve"):
        runs = simulator.roll_out(Follower(policy.agent), count).observations.tolist()
    return [[dict(zip(policy.observation_names, row, strict=True)) for row in run] for run in runs]


def milliseconds(seconds):
    ordered = sorted(1000 * x for x in seconds)
    return {
        "n": len(ordered),
        "median": round(statistics.median(ordered), 1),
        "p99": round(ordered[len(ordered) * 99 // 100], 1),
    }


def latency(path, folder, runs=10):
    """One client. The three ways take turns at each stage, so that they meet the same machine."""
    policy, times = vsoed.Policy.load(path), {"ask and tell": [], "server": [], "server with the posterior": []}
    with server(path, folder) as (port, _):
        client = Client(port)
        for number, run in enumerate(results(policy, runs)):
            experiment = policy.start()
            for name in ("fast", "full"):
                client.call(f"/{name}{number}{FAST}")
            experiment.ask()
            for stage, observation in enumerate(run):
                start = time.perf_counter()
                experiment.tell(observation)
                experiment.ask()
                times["ask and tell"].append(time.perf_counter() - start)
                times["server"].append(client.timed(f"fast{number}", stage, observation, FAST))
                times["server with the posterior"].append(client.timed(f"full{number}", stage, observation, ""))
    return {name: milliseconds(own) for name, own in times.items()}


def crowd(path, folder, clients=20):
    """Each client posts its next result as soon as it has the answer to the last."""
    runs, found = results(vsoed.Policy.load(path), clients), {}
    with server(path, folder) as (port, _), ThreadPoolExecutor(clients) as pool:
        for name, query in (("server", FAST), ("server with the posterior", "")):

            def run(number, query=query):
                client = Client(port)
                return [client.timed(f"{len(query)}-{number}", *step, query) for step in enumerate(runs[number])]

            found[name] = milliseconds(x for own in pool.map(run, range(clients)) for x in own)
    return found


def memory(path, folder, experiments=1000):
    """Resident MiB, on Linux. The experiments are half done."""
    policy = vsoed.Policy.load(path)
    experiment = policy.start()
    for observation in results(policy, 1)[0][: policy.horizon // 2]:
        experiment.tell(observation)
    experiment.save(sample := Path(folder, "0.csv"))
    with server(path, folder) as (port, process):

        def resident():
            status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
            return round(int(status["VmRSS"].split()[0]) / 1024)

        client = Client(port)
        client.call("/0")
        found = {"MiB with one": resident()}
        for number in range(1, experiments):
            shutil.copy(sample, Path(folder, f"{number}.csv"))
        for name in ("first list, ms", "next list, ms"):
            start = time.perf_counter()
            assert len(client.call("")) == experiments
            found[name] = round(1000 * (time.perf_counter() - start))
        for number in range(experiments):
            client.call(f"/{number}{FAST}")
        return found | {"MiB after opening each": resident()}


def kills(path, folder, count=100, clients=4, seed=0):
    """Clients post without pause, and repeat what got no answer. After each kill the files are held against
    the results that were acknowledged; only the one that a client had under way may be there besides."""
    policy, chance = vsoed.Policy.load(path), random.Random(seed)
    column, acknowledged, unanswered = policy.observation_names[0], [0] * clients, 0

    def result(number):
        """No two of one client's are alike."""
        return dict.fromkeys(policy.observation_names, 0.5 + number * 1e-6)

    def post(port, index, busy):
        client = Client(port)
        with contextlib.suppress(OSError, http.client.HTTPException):
            for _ in range(10_000):
                run, stage = divmod(acknowledged[index], policy.horizon)
                body = {"stage": stage, "observation": result(acknowledged[index])}
                assert client.call(f"/{index}-{run}/results{FAST}", body)["stage"] == stage + 1
                acknowledged[index] += 1
                busy.release()

    checked = {}  # by a file's content, its results
    for _ in range(count):
        with ThreadPoolExecutor(clients) as pool, server(path, folder, forked=True) as (port, _):
            busy = threading.Semaphore(0)
            jobs = [pool.submit(post, port, index, busy) for index in range(clients)]
            assert all(busy.acquire(timeout=60) for _ in range(2 * clients))
            time.sleep(chance.uniform(0, 0.2))
        for index, job in enumerate(jobs):
            job.result()
            found = []
            for file in sorted(Path(folder).glob(f"{index}-*.csv"), key=lambda file: int(file.stem.split("-")[1])):
                if (content := file.read_bytes()) not in checked:
                    checked[content] = [row[column] for row in policy.start(file).history]
                found += checked[content]
            assert len(found) - acknowledged[index] in (0, 1), "an acknowledged result is lost, or one is doubled"
            assert found == [result(number)[column] for number in range(len(found))]
            unanswered += len(found) - acknowledged[index]
    return {"kills": count, "acknowledged": sum(acknowledged), "on the disk but unanswered at a kill": unanswered}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=("latency", "crowd", "memory", "kills"))
    parser.add_argument("--policy", default="source", help="one for a built-in problem")
    parser.add_argument("--dir", help="where the temporary folder goes; its disk's time to sync counts")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", vsoed.VsOEDWarning)
    FORKS.set_forkserver_preload(["lightning_vsoed.advisors.policy", "lightning_vsoed.serve.app", "uvicorn"])
    with tempfile.TemporaryDirectory(dir=options.dir) as scratch:
        print(json.dumps(globals()[options.measure](policy_path(options.policy), scratch), indent=1))
