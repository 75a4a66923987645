"""A stopping rule may ask for a share of the estimate."""

import pytest
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.cli.next import pairs


def planner(prior):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["x"], 1.0)}, {"a": prior})
    return vsoed.Planner(vsoed.Problem(model, {"x": vsoed.Interval(0, 1)}, 12))


@pytest.mark.parametrize(("result", "needed"), [(3.0, 5), (-3.0, 5), (2.0, 9)])
def test_it_stops_where_the_conjugate_posterior_does(result, needed):
    """After n results y, the standard deviation over the mean is sqrt(n + 1) / (n y)."""
    experiment = planner(Normal(0.0, 1.0)).start(until=pairs(["a=18 %"], "--until"))
    while not experiment.stopped:
        experiment.tell({"y": result}, {"x": 1})
    assert experiment.stage == needed
    assert str(experiment.until) == "a is known to ±18%"


@pytest.mark.parametrize("goal", ["20", "%", "-5%", "0%", "a fifth", "1,5%"])
def test_other_text_is_refused(goal):
    with pytest.raises(vsoed.InputError, match='such as "20%"'):
        planner(Normal(0.0, 1.0)).start(until={"a": goal})


def test_an_angle_has_no_relative_target():
    with pytest.raises(vsoed.InputError, match="an angle has no size"):
        planner(vsoed.Angle(0, 360)).start(until={"a": "5%"})
