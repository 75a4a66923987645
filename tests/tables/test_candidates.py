"""What the simulator gets from each kind of column in a table of candidates."""

import datetime
import math
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pytest
import torch
from torch.distributions import Normal

import lightning_vsoed as vsoed

pytestmark = pytest.mark.filterwarnings("error::lightning_vsoed.VsOEDWarning")
NAN = math.nan


def file_with(cells, heading="feed", end="\n"):
    rows = [f"r{i},{30 + i},{cell}" for i, cell in enumerate(cells)]
    Path("table.csv").write_text("\n".join([f"run,heat,{heading}", *rows]) + end)
    return "table.csv"


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("TRUE,TRUE,TRUE", [1, 1, 1]),
        ("yes,N,Y", [1, 0, 1]),
        ("1,no,0,T ", None),
        ("WAHR,FALSCH", [1, 0]),
        ("ja,nein,ja", [1, 0, 1]),
        ("yes,,no,NA", [1, NAN, 0, NAN]),
        ("N,F,N", [1, 0, 1]),
        ("yes,no,maybe", [2, 1, 0]),
        ("0.5,,.,NaN,n/a", [0.5, NAN, NAN, NAN, NAN]),
        ("site 1,site 2,site 1", [0, 1, 0]),
        ("type A,type B,type II,type III", [0, 1, 2, 3]),
        ("A-,A+,male,female", [1, 0, 3, 2]),
        ("salt,none,salt,0", [2, 1, 2, 0]),
    ],
)
def test_cells_of_a_file(cells, numbers):
    found = vsoed.Candidates(file_with(cells.split(","))).columns["feed"]
    np.testing.assert_equal(list(found), numbers or [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("column", "numbers"),
    [
        ([Decimal("2.5"), Decimal(10), Decimal("NaN")], [2.5, 10, NAN]),
        ([Fraction(1, 4), Fraction(3), 1], [0.25, 3, 1]),
        (np.ma.array([1.5, -999, 3], mask=[0, 1, 0]), [1.5, NAN, 3]),
        ([1, np.ma.masked, 3], [1, NAN, 3]),
        (pd.array([1, None, 3], dtype="Int64"), [1, NAN, 3]),
        (pd.array([True, None, False], dtype="boolean"), [1, NAN, 0]),
        (pd.Categorical([10, 2, 10]), [10, 2, 10]),
        (np.array([b"2", b"10", b"3"]), [2, 10, 3]),
        (torch.tensor([1, 2, 0.5], dtype=torch.bfloat16), [1, 2, 0.5]),
        (pd.to_timedelta(["90min", None, "1D"]), [1.5, NAN, 24]),
        (np.array([1, 2, 3], "m8[h]").astype("m8[ns]"), [1, 2, 3]),
        ([datetime.timedelta(minutes=m) for m in (30, 60, 6)], [0.5, 1, 0.1]),
    ],
)
def test_columns_in_memory(column, numbers):
    np.testing.assert_equal(list(vsoed.Candidates({"hours": column, "z": [1, 2, 3]}).columns["hours"]), numbers)


def test_time_spans_with_no_unit_in_their_name_are_seconds_with_a_warning():
    with pytest.warns(vsoed.VsOEDWarning, match='"delay" .* read in seconds'):
        assert vsoed.Candidates({"delay": pd.to_timedelta(["1min", "5ms"])}).columns == {"delay": (60, 0.005)}
    with pytest.raises(vsoed.InputError, match="time spans"):
        vsoed.Choice(np.array([1, 2], "m8[ns]"))
    assert vsoed.Choice([Decimal("0.5"), np.True_]).values == (0.5, 1)


@pytest.mark.parametrize("wrap", [list, np.array])
def test_a_column_of_lists_is_an_array_and_short_lists_leave_gaps(wrap):
    rows = [{"name": "Q1", "b": wrap([-1, 0.5])}, {"name": "Q2", "b": wrap([2])}, {"name": "Q3", "b": wrap([0, 1])}]
    for table in (rows, pd.DataFrame(rows)):
        np.testing.assert_equal(vsoed.Candidates(table).columns, {"b[0]": (-1, 2, 0), "b[1]": (0.5, NAN, 1)})


def test_an_index_names_the_rows_if_it_can():
    frame = pd.DataFrame({"compound": ["c", "a", "b"], "lot": [1, 1, 2], "mass": [3.0, 1, 2]})
    named = vsoed.Candidates(frame.set_index("compound"))
    assert (named.values, list(named.columns)) == (("c", "a", "b"), ["lot", "mass"])
    assert vsoed.Candidates(frame.set_index("lot")).values == ("c", "a", "b")
    assert vsoed.Candidates(frame.set_index(["lot", "mass"])[[]]).columns == {"lot": (1, 1, 2), "mass": (3, 1, 2)}
    assert vsoed.Candidates(pd.concat([frame[["mass"]]] * 2)).values == tuple(range(6))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("maths,verbal,mahts,maths", 'row 4, column 3: feed is "mahts", which may be a misspelling of "maths"'),
        ("low,high,low,high,hig", '"hig", which may be a misspelling'),
        ("yes,no,yes,yed", '"yed", which may be a misspelling'),
        ("first order,first-order,first order,first-order", "misspelling"),
        ("male,female,male,m", 'short for "male"'),
        ("oat,rye,oat,n/a", "a category of its own"),
        ("1/2,1/4,1/2", "is not read as a number"),
        ("5 mg,10 mg,5 mg", "is not read as a number"),
    ],
)
def test_a_value_that_would_shift_the_indices_warns(cells, message):
    with pytest.warns(vsoed.VsOEDWarning, match=message):
        vsoed.Candidates(file_with(cells.split(",")))


def test_ordered_categories_warn_unless_their_indices_keep_the_order():
    heat = pd.Categorical(["mild", "hot", "cold", "hot"], ["cold", "mild", "hot"], ordered=True)
    with pytest.warns(vsoed.VsOEDWarning, match='"mild", which comes before "hot"'):
        vsoed.Candidates(pd.DataFrame({"heat": heat}))
    assert vsoed.Candidates(pd.DataFrame({"heat": heat}), levels={"heat": heat.categories}).columns == {
        "heat": (1, 2, 0, 2)
    }


def test_levels_fix_the_indices_and_refuse_a_typo():
    levels = {"feed": ["Methanol", "water", "ethanol"]}
    assert vsoed.Candidates(file_with(["ethanol", "methanol"]), levels=levels).columns["feed"] == (2, 0)
    with pytest.raises(vsoed.InputError, match=r'row 3, column 3: feed is "watre".*Did you mean "water"'):
        vsoed.Candidates(file_with(["ethanol", "watre"]), levels=levels)
    with pytest.raises(vsoed.InputError, match='Did you mean "feed"'):
        vsoed.Candidates("table.csv", levels={"fed": ["a"]})


@pytest.mark.parametrize("last", ["0.4", "0.", "0", ""])
def test_a_file_that_seems_cut_off_warns(last):
    with pytest.warns(vsoed.VsOEDWarning, match="row 4: the file ends at feed .* may be cut off"):
        vsoed.Candidates(file_with(["0.512", "12.250", last], end=""))
    vsoed.Candidates(file_with(["0.512", "12.250", last]))
    vsoed.Candidates(file_with(["0.512", "12.250", "0.431"], end=""))


def test_amounts_that_name_the_rows_do_not_pass_for_the_design():
    with pytest.warns(vsoed.VsOEDWarning, match="is the index of a row"):
        vsoed.Candidates({"dose": [10, 20, 50], "hours": [1, 2, 3]}).under(("dose",), 2)


def test_a_policy_over_gaps_trains_and_keeps_them_in_its_file():
    items = vsoed.Candidates({"b1": [1.0, 2, 4], "b2": [NAN, 3, 5]})
    np.testing.assert_allclose(items.features[:, 1:], [[0, 1], [-0.7007, 0], [0.7007, 0]], atol=1e-3)
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["b2"].nan_to_num(0), 1.0)}, {"a": Normal(0.0, 1.0)})
    problem = vsoed.Problem(model, {"item": items}, 2)
    problems.quick(problem, 2).save("policy.safetensors")
    policy = vsoed.Policy.load("policy.safetensors")
    np.testing.assert_equal(policy.space.tables[0][1].columns, items.columns)
    assert vsoed.Planner(problem, policy).start().ask() == {"item": 2}
