"""Gallery problems trained with `observe` returning samples alone, and scored with their likelihood.

python benchmarks/implicit.py [NAME ...] [--minutes 5]
"""

import argparse
import functools
import json

from suite import RESULTS, load, measure, recorded

import lightning_vsoed as vsoed


def without_likelihood(problem: vsoed.Problem) -> vsoed.Problem:
    observe = problem.models[0].observe

    @functools.wraps(observe)
    def sampled(*args, **extras):
        return {name: distribution.sample() for name, distribution in observe(*args, **extras).items()}

    problem.models[0].observe = sampled
    return problem


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["lorentzian", "pharmacokinetic", "pendulum"])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--trajectories", type=int, default=500)
    options = parser.parse_args()
    for name in options.names:
        policy = vsoed.train(without_likelihood(load(name)), minutes=options.minutes)
        result = measure("policy", load(name), policy, options)
        print(name, result, flush=True)
        (RESULTS / f"{name}.json").write_text(json.dumps(recorded(name) | {"implicit": result}) + "\n")
