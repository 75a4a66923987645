"""Scores in a world that differs from the model, against closed forms."""

import re

import pytest
import scipy.stats
import torch
from torch.distributions import Normal, Uniform

import lightning_vsoed as vsoed

UNIT, PRIOR = {"x": vsoed.Interval(0, 1)}, {"a": Normal(0.0, 1.0)}


class Ones(vsoed.Advisor):
    def propose(self, history):
        return torch.ones(len(history), 1)


def level(sd=0.1, offset=0.0, prior=PRIOR, horizon=4, design=UNIT):
    return vsoed.Problem(vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"] + offset, sd)}, prior), design, horizon)


def in_world(truth, problem=None, runs=100):
    problem = problem or level()
    advisor = Ones(problem, posterior_from=vsoed.Planner(problem, particles=256))
    return vsoed.score(advisor, problem, truth=truth, trajectories=runs, contrasts=2)["truth"]


def near(found, right):
    return found["mean"] == pytest.approx(right, abs=3 * found["stderr"] + 0.005)


def test_twice_the_noise_narrows_the_coverage_and_fires_the_check():
    found = in_world(level(sd=0.2, prior={"unused": Normal(5.0, 1.0)} | PRIOR))
    (name, a), *others = found["parameters"].items()
    assert (name, others) == ("a", []) and near(a["bias"], 0) and near(a["sd"], 0.05)
    assert near(a["coverage"], 2 * scipy.stats.norm.cdf(1.645 / 2) - 1)
    assert near(found["flagged"], scipy.stats.chi2(3).sf(scipy.stats.chi2(3).isf(0.05) / 4))
    assert 0.2 < found["warned"]["mean"] < found["flagged"]["mean"] + 0.05 and found["refused"]["mean"] == 0


def test_an_offset_that_one_design_cannot_see_is_all_bias():
    found = in_world(level(offset=0.3))
    assert near(found["parameters"]["a"]["bias"], 0.3) and found["parameters"]["a"]["coverage"]["mean"] == 0
    assert found["flagged"]["mean"] < 0.1 and found["warned"]["mean"] < 0.08


def test_a_result_that_the_model_cannot_give_ends_its_run_alone():
    def within(width):
        return vsoed.Problem(vsoed.Model(lambda p, d: {"y": Uniform(0 * p["a"], width)}, PRIOR), UNIT, 2)

    found = in_world(within(1.5), within(1.0), runs=50)
    assert near(found["refused"], 1 - (2 / 3) ** 2) and found["flagged"]["mean"] >= found["refused"]["mean"]
    assert near(found["parameters"]["a"]["coverage"], 0.9)
    assert in_world(within(1e6), within(1.0), runs=4)["refused"]["mean"] == 1


@pytest.mark.parametrize(
    ("truth", "said"),
    [
        (level(horizon=5), "horizon was 4"),
        (level(design={"x": vsoed.Interval(0, 2)}), "high was 1.0"),
        (3, "truth is 3"),
    ],
)
def test_a_world_with_other_experiments_is_refused(truth, said):
    with pytest.raises(vsoed.InputError, match=said):
        in_world(truth)


def test_evaluate_runs_each_method_in_the_other_world():
    problem = level()
    advisor = Ones(problem, posterior_from=vsoed.Planner(problem, particles=256))
    effort = {"trajectories": 25, "contrasts": 2, "progress": False}
    comparison = vsoed.evaluate(advisor, problem, baselines=["random"], truth=level(offset=1.0), **effort)
    own, random = (comparison["scores"][name]["truth"] for name in ("policy", "random"))
    assert near(own["parameters"]["a"]["bias"], 1.0)
    assert own["flagged"]["mean"] < 0.2 and random["flagged"]["mean"] > 0.8  # only designs that vary show an offset
    assert re.search(
        r"check_fit flags.*in the 90% interval\n  this advisor +a +(0\.9|1).* 0% ± 0", str(comparison), re.S
    )
