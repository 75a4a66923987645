"""Constraints and least gaps hold by construction, and their corners can be reached."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import settings as effort
from hypothesis import strategies as st
from problems import roll_out
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.problem.constraints import parse
from lightning_vsoed.problem.design import DesignSpace
from lightning_vsoed.seeding import seeded

SHARES = {("a", "b", "c"): vsoed.Interval(0, 1)}


def nothing(count, space):
    return torch.zeros(count, 0, space.size, dtype=torch.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + 2*b <= 10", [({"a": 1, "b": 2}, 10, False)]),
        ("a/4 - (b - 1)*2 ≥ -b", [({"a": -0.25, "b": 1}, 2, False)]),
        ("0.2 < a + b < 8e-1", [({"a": -1, "b": -1}, -0.2, False), ({"a": 1, "b": 1}, 0.8, False)]),
        ("dose (mg) = 3*lambda + µ", [({"dose (mg)": 1, "lambda": -3, "µ": -1}, 0, True)]),
    ],
)
def test_a_constraint_reads_as_it_is_meant(text, expected):
    assert [constraint[1:] for constraint in parse(text, ["a", "b", "dose (mg)", "lambda", "µ"])] == expected


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a * b <= 1"], "is not linear"),
        (["a**2 <= 1"], "is not linear"),
        (["open('made', 'w') <= a"], "is not linear"),
        (["2a <= 1"], r"cannot be read.* \* for each product"),
        (["a + b"], "not one comparison"),
        (["a != b"], "not allowed"),
        (["a + bb <= 1"], 'names "bb", which is not a design. Did you mean "b"'),
        (["a / 0 <= 1"], "divides by zero"),
        (["a - a <= 1"], "limits no design"),
        (["(" * 900 + "a" + ")" * 900 + " <= 1"], "cannot be read"),
        (["a + k <= 1"], '"k", which is not an Interval'),
        ([lambda design: True], "list of texts"),
        (["a == 0.5", "b == a"], "one value only"),
        (["a + b >= 1.5", "c <= 0.9", "a + b + c == 1"], r'meets "a \+ b >= 1.5" and "a \+ b \+ c == 1" within'),
        (["c <= 0.9", "a + b >= 3"], r'meets "a \+ b >= 3" within the ranges of a, b\.'),
    ],
)
def test_a_bad_constraint_is_refused_by_name_and_never_run(constraints, message, tmp_path):
    with pytest.raises(vsoed.InputError, match=message):
        DesignSpace(SHARES | {"k": vsoed.Choice([1, 2])}, 3, constraints)
    assert not list(tmp_path.iterdir())


@effort(max_examples=20)
@given(st.integers(0, 2**16), st.integers(2, 6), st.integers(0, 1), st.sampled_from([(0, 1), (5e9, 1e3), (0, 1e-19)]))
def test_every_design_meets_its_constraints(seed, size, equalities, unit):
    rng, (low, span), names = np.random.default_rng(seed), unit, tuple("abcdef"[:size])
    weights = rng.normal(size=(4, size)).round(2) + 0.001
    inside = low + span * rng.uniform(0.2, 0.8, size)
    bounds = weights @ inside + span * rng.uniform(0.01, 0.3, 4) * (np.arange(4) >= equalities)
    texts = [
        " + ".join(f"{w}*{name}" for w, name in zip(row, names, strict=True)) + f" {'=<'[i >= equalities]}= {bound}"
        for i, (row, bound) in enumerate(zip(weights, bounds, strict=True))
    ]
    space = DesignSpace({names: vsoed.Interval(low, low + span)}, 2, texts)
    with seeded(seed):
        past = nothing(200, space)
        made = [space.decode(2 * torch.randn(200, size), past), space.random(past)]
        designs = torch.cat([*made, space.corner(torch.rand(200, size) < 0.5, past)])
    excess = (designs.numpy() @ weights.T - bounds) / span
    assert excess.max() < 1e-7 and (not equalities or excess[:, 0].min() > -1e-7)
    assert low <= designs.min() and designs.max() <= low + span and space.first_fault(designs[None]) is None
    past = nothing(600, space)
    assert (space.decode(space.encode(designs, past), past) - designs).abs().max() < 1e-6 * span


@pytest.mark.parametrize(
    ("high", "constraints", "corners"),
    [
        (1, ["a + b + c == 1"], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]),
        (100, ["a + b + c <= 1", "a + b + c >= 1"], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]),
        (10, ["a + 2*b <= 10", "2*a + b <= 10", "c == 3"], [(0, 0, 3), (5, 0, 3), (0, 5, 3), (10 / 3, 10 / 3, 3)]),
    ],
)
def test_a_share_of_all_actions_ends_in_each_corner(high, constraints, corners):
    space = DesignSpace({("a", "b", "c"): vsoed.Interval(0, high)}, 1, constraints)
    with seeded(0):
        designs = space.decode(1.5 * torch.randn(4000, 3), nothing(4000, space))
    for corner in corners:
        assert ((designs - torch.tensor(corner, dtype=torch.float64)).norm(dim=1) < 1e-9).double().mean() > 0.005


def test_random_designs_are_even_over_a_simplex():
    names = tuple("abcdef")
    space = DesignSpace({names: vsoed.Interval(0, 1)}, 1, [" + ".join(names) + " == 1"])
    with seeded(0):
        designs = space.random(nothing(20_000, space))
    assert designs.mean(0).tolist() == pytest.approx([1 / 6] * 6, abs=0.01)
    assert (designs > 0.3).double().mean() == pytest.approx(0.7**5, abs=0.01)


def test_a_recorded_design_may_be_rounded_but_not_wrong():
    space = DesignSpace(SHARES, 3, ["a + b + c == 1"])
    assert space.fault([0.333, 0.333, 0.333], []) is None
    assert space.fault([0.3, 0.3, 0.3], []).endswith('c = 0.3 breaks the constraint "a + b + c == 1" by 0.1.')


@pytest.mark.parametrize(("even", "gap"), [(True, 0.5), (False, 0.5), (True, 2.0)])
def test_times_leave_room_for_those_to_come(even, gap):
    space = DesignSpace({"t": vsoed.Times(1, 9, even, min_gap=gap)}, 5)
    past = nothing(300, space)
    with seeded(0):
        for _ in range(5):
            action = 3 * torch.randn(300, 1)
            action[0] = 1
            past = torch.cat([past, space.decode(action, past)[:, None]], 1)
    assert past.diff(dim=1).min() >= gap - 1e-12 and past.min() >= 1 and past.max() <= 9
    assert past[0, :, 0].tolist() == pytest.approx([9 - gap * k for k in range(4, -1, -1)], abs=0.1)
    assert "less than the least gap" in space.fault([2.2], [[2.0]]) and space.fault([2 + gap], [[2.0]]) is None


def test_random_times_with_a_gap_are_even_over_what_is_allowed():
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["t"], 1.0)}, {"a": Normal(0.0, 1.0)})
    designs = roll_out(vsoed.Problem(model, {"t": vsoed.Times(0, 6, min_gap=1)}, 3), None, 4000).designs
    assert designs.mean(0).flatten().tolist() == pytest.approx([1, 3, 5], abs=0.05)
    with pytest.raises(vsoed.InputError, match="8 times with a min_gap of 1 do not fit between 0 and 6"):
        vsoed.Problem(model, {"t": vsoed.Times(0, 6, min_gap=1)}, 8)
