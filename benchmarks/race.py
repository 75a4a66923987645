"""The planner against the tools that each field uses, for information and for time a decision.

    python benchmarks/race.py questplus --python ENV/bin/python [--subjects 200]

ENV holds the tool. Two environments serve all four:

    pip install questplus==2023.1 catsim==0.21.0
    pip install adopy==0.4.1 qinfer==1.0 "numpy<1.24" "scipy<1.11" "pandas<2"

All meet the same subjects: the same parameters, and the same random number behind each answer. One judge
takes the divergence of each final posterior from the prior, whose mean is the information. Times are of one
thread, with the update. Results go to benchmarks/results/race/TOOL.json.
"""

import argparse
import json
import math
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

from suite import PATHS, ROOT

# isort: split
import torch

import lightning_vsoed as vsoed
from lightning_vsoed.inference.likelihood import ModelLikelihood
from lightning_vsoed.problem.trajectories import History
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

RESULTS = ROOT / "benchmarks" / "results" / "race"
RACES = {"questplus": "weibull", "catsim": "items", "adopy": "discounting", "qinfer": "ramsey"}
VARIANTS = {"qinfer": ["qinfer", "qinfer_guess"]}
JUDGES_DRAWS = 30_000


class Subjects:
    def __init__(self, problem: vsoed.Problem, count: int) -> None:
        self.problem, self.likelihood = problem, ModelLikelihood(Simulator(problem))
        with seeded("race"):
            self.truth, self.luck = self.likelihood.prior_draws(count), torch.rand(count, problem.horizon)
            self.prior = self.likelihood.prior_draws(JUDGES_DRAWS)

    def run(self, choose, rows: slice) -> History:
        """The runs of some subjects, with designs from ``choose(designs, answers)``."""
        truth = self.truth[rows, None]
        designs, answers = (truth.new_empty(len(truth), 0, size) for size in (self.problem.design.size, 1))
        for luck in self.luck[rows].T:
            design = choose(designs, answers)[:, None]
            (reading,) = self.likelihood.outputs(truth, design, History(designs, answers))
            answer = (luck < reading.distribution.probs).double()[:, None, None]
            designs, answers = torch.cat([designs, design], 1), torch.cat([answers, answer], 1)
        return History(designs, answers)

    def information(self, history: History) -> torch.Tensor:
        fits = self.likelihood.log_prob(self.prior.expand(len(history), -1, -1), history).log_softmax(1)
        return (fits.exp() * fits).sum(1) + math.log(JUDGES_DRAWS)


def rival(tool: str, python: str, subjects: Subjects, setup: object) -> tuple[torch.Tensor, dict]:
    command, seconds, gains = [python, str(Path(__file__).with_name("rivals.py")), tool], [], []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as child:

        def choose(designs, answers):
            print(json.dumps(int(answers[0, -1]) if answers.numel() else None), file=child.stdin)
            design, spent = json.loads(child.stdout.readline() or sys.exit(f"{tool} does not run in {python}."))
            seconds.append(spent)
            return designs.new_tensor([design])

        print(json.dumps(setup), file=child.stdin)
        for row in range(len(subjects.truth)):
            gains.append(subjects.information(subjects.run(choose, slice(row, row + 1))))
    return torch.cat(gains), milliseconds(seconds)


def ours(advisor: vsoed.Advisor, subjects: Subjects) -> tuple[torch.Tensor, dict]:
    """Each subject is a live experiment, so the time includes the checks of the result and of the model's fit."""
    (name,), seconds, gains, start = advisor.observation_names, [], [], time.process_time()
    advisor.start()
    set_up = time.process_time() - start
    for row in range(len(subjects.truth)):
        experiment = advisor.start()

        def choose(designs, answers, experiment=experiment):
            told, start = [{name: int(x)} for x in answers[0, -1:, 0]], time.process_time()
            for result in told:
                experiment.tell(result)
            design = experiment.ask()
            seconds.append(time.process_time() - start)
            return designs.new_tensor([list(design.values())])

        gains.append(subjects.information(subjects.run(choose, slice(row, row + 1))))
    return torch.cat(gains), milliseconds(seconds) | {"ms_to_start": 1000 * set_up}


def milliseconds(seconds: list[float]) -> dict:
    times = 1000 * torch.tensor(seconds)
    return {"ms": times.mean(), "ms_median": times.median(), "ms_slowest_in_100": times.quantile(0.99)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tool", choices=RACES)
    parser.add_argument("--python", default=sys.executable, help="the interpreter that has the tool")
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--policy", type=Path, help="a trained policy races too")
    options = parser.parse_args()
    example = runpy.run_path(str(PATHS[RACES[options.tool]]))
    problem, setup = example["problem"], None
    if options.tool == "catsim":
        setup = torch.stack([example[name] for name in ("DISCRIMINATION", "DIFFICULTY", "GUESSING")], 1).tolist()
    subjects = Subjects(problem, options.subjects)
    found = {tool: rival(tool, options.python, subjects, setup) for tool in VARIANTS.get(options.tool, [options.tool])}
    warnings.simplefilter("ignore", vsoed.VsOEDWarning)
    found["planner"] = ours(vsoed.Planner(problem), subjects)
    if options.policy:
        found["policy"] = ours(vsoed.Policy.load(options.policy), subjects)

    results = {"subjects": options.subjects}
    for name, (gains, times) in found.items():
        lead, root = gains - found[options.tool][0], math.sqrt(len(gains))
        figures = {
            "mean": gains.mean(),
            "stderr": gains.std() / root,
            "lead": lead.mean(),
            "lead_stderr": lead.std() / root,
        }
        results[name] = {key: round(float(x), 3) for key, x in (figures | times).items()}
        print(name, results[name])
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{options.tool}.json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    main()
