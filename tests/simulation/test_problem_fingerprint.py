"""A changed problem is seen to differ, and an unchanged one never is."""

import itertools
import json

import numpy as np
import problems
import pytest
import scipy.stats
import torch
import torch.distributions as td

import lightning_vsoed as vsoed
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation import problem_fingerprint
from lightning_vsoed.simulation.problem_fingerprint import problem_changes


class Unused(vsoed.Advisor):
    def propose(self, history):
        raise NotImplementedError


def problem(a=None, unit=1.0, nuisance=None, design=None, weight=70.0, **more):
    def observe(p, d):
        return {"y": td.Normal(unit * p["a"].reshape(len(d["x"]), -1)[:, 0] * d["x"], unit * 0.1)}

    model = vsoed.Model(observe, a if isinstance(a, vsoed.Samples) else {"a": a or td.Normal(0.0, 1.0)}, nuisance)
    return vsoed.Problem(model, design or {"x": vsoed.Interval(0, 1)}, 2, context={"w": td.Normal(weight, 9.0)}, **more)


def changes(old, new):
    stored = json.loads(json.dumps(Unused(old).fingerprint, allow_nan=False))
    return [change.text for change in problem_changes(stored, Unused(new).fingerprint)]


def table(shift=0.0, correlation=0.0):
    draws = np.random.default_rng(0).multivariate_normal([shift, 0], [[1, correlation], [correlation, 1]], 500)
    return vsoed.Samples({"a": draws[:, 0], "b": draws[:, 1]})


def candidates(*doses):
    return {"drug": vsoed.Candidates({"name": ["p", "q"], "x": list(doses)})}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ({}, {"a": td.Normal(0.0, 1.01)}, "the prior of a was 0 ± 1 and is now 0 ± 1.01"),
        ({}, {"a": td.Laplace(0.0, 0.5**0.5)}, "the prior of a had a median"),
        ({"a": td.Cauchy(0.0, 1.0)}, {"a": td.Cauchy(0.5, 1.0)}, "the prior of a had a median"),
        ({"a": scipy.stats.norm(1e9, 1)}, {"a": scipy.stats.norm(1e9 + 1, 1)}, "the prior of a"),
        ({"nuisance": {"b": td.Bernoulli(0.5)}}, {"nuisance": {"b": td.Bernoulli(0.51)}}, "the prior of b was 0.5"),
        ({"a": table()}, {"a": table(shift=0.6)}, "the prior of a had a median"),
        ({"a": table()}, {"a": table(correlation=0.6)}, "the prior of b had a rank correlation"),
        ({}, {"weight": 154.0}, "the context w was 70 ± 9 and is now 154 ± 9"),
        ({}, {"unit": 1000.0}, "the simulated y had a median"),
        ({"units": {"y": "g"}}, {"units": {"y": "mg"}}, "the unit of y was g and is now mg"),
        ({}, {"design": {"x": vsoed.Interval(0, 60)}}, "design.x.high was 1.0 and is now 60.0"),
        ({"design": candidates(1, 2)}, {"design": candidates(2, 1)}, "design.drug.columns.x[0] was 1.0 and is now 2.0"),
    ],
)
def test_it_says_what_differs(old, new, said):
    assert changes(problem(**old), problem(**new))[0].startswith(said)


def test_the_same_problem_spelled_otherwise_is_no_change():
    assert changes(problem(), problem(scipy.stats.norm(0, 1), units={"y": "g"}, nuisance={"b": td.Normal(0, 1)})) == []
    dose = np.float32(0.7)
    assert changes(*(problem(design=candidates(0, float(x))) for x in (dose, np.nextafter(dose, np.float32(1))))) == []


def test_other_random_numbers_are_no_change(monkeypatch):
    """As on another machine, or with another version of torch."""
    streams = itertools.count()
    monkeypatch.setattr(problem_fingerprint, "seeded", lambda _: seeded(next(streams)))
    wide = problem(td.Cauchy(torch.zeros(40), 1.0), nuisance={"rare": td.Bernoulli(0.02), "n": td.Poisson(3.0)})
    for own in (wide, problem(table(correlation=0.9)), problems.mixed(), problems.bisection(), problems.two_models()):
        found = [Unused(own).fingerprint for _ in range(5)]
        assert found[0] != found[1]
        assert [problem_changes(*pair) for pair in itertools.combinations(found, 2)] == [[]] * 10


def test_a_damaged_fingerprint_is_bad_input():
    with pytest.raises(vsoed.InputError, match="fingerprint of the problem is damaged"):
        problem_changes({"prior": {"a": {"draws": 0}}}, Unused(problem()).fingerprint)


def test_a_policy_and_a_checkpoint_refuse_another_prior_unless_they_hold_no_fingerprint():
    module = vsoed.VsOEDModule(problem(), **problems.SMALL)
    problems.fit(module, max_steps=1).save_checkpoint("last.ckpt")
    module.policy().save("policy.safetensors")
    other = problem(td.Normal(0.0, 2.0))
    uses = [
        lambda own: vsoed.score(vsoed.Policy.load("policy.safetensors"), own, trajectories=4, contrasts=4),
        lambda own: vsoed.Planner(own, vsoed.Policy.load("policy.safetensors")),
        lambda own: vsoed.VsOEDModule.load_from_checkpoint("last.ckpt", problem=own),
    ]
    for use in uses:
        use(problem())
        with pytest.raises(vsoed.InputError, match="the prior of a was 0 ± 1 and is now 0 ± 2"):
            use(other)
    checkpoint, module.provenance.fingerprint = torch.load("last.ckpt"), {}
    del checkpoint["lightning_vsoed"]["fingerprint"]
    torch.save(checkpoint, "last.ckpt")
    module.policy().save("policy.safetensors")
    for use in uses:
        use(other)


def test_a_planner_is_not_scored_under_another_prior():
    with pytest.raises(vsoed.InputError, match=r"the prior of a .* truth="):
        vsoed.score(vsoed.Planner(problem()), problem(td.Normal(1.0, 1.0)))
