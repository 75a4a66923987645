"""The planner's posteriors and model probabilities against exact grids, on problems made from seeds.

    python benchmarks/soundness.py 2000 --first 10000

It prints each problem that is wrong or brings a warning, and then the counts. The problems are those of
tests/generated.py.
"""

import argparse
import os
import statistics
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from generated import tried


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, outcomes = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        outcomes.append(outcome := tried(seed))
        if outcome.wrong or outcome.warnings:
            verdict = "WRONG IN SILENCE" if outcome.silent else "sound, but warned" if outcome.sound else "warned"
            print(f"{verdict}, {outcome.case}: {outcome.wrong} {[text[:60] for text in outcome.warnings]}", flush=True)
    sound, silent = [x for x in outcomes if x.sound], sum(x.silent for x in outcomes)
    print(f"{len(outcomes)} problems in {time.process_time():.0f} s; wrong in silence: {silent}")
    print(f"sound: {len(sound)}, of which {sum(bool(x.warnings) for x in sound)} warned")
    others = [x for x in outcomes if not x.sound]
    print(f"not sound: {len(others)}, of which {sum(bool(x.warnings) for x in others)} warned")
    print(f"median stated error of a mean: {statistics.median(x.error for x in outcomes):.3f} standard deviations")
    sys.exit(bool(silent))


if __name__ == "__main__":
    main()
