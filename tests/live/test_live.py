"""The live experiment in rounds, with failed runs, context, labels and a stopping rule, against exact answers."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
import torch.distributions as td
from torch.distributions import Normal

import lightning_vsoed as vsoed
from lightning_vsoed.cli import next as command
from lightning_vsoed.cli.parser import Parser
from lightning_vsoed.live.advisor import Advisor
from lightning_vsoed.seeding import seeded
from lightning_vsoed.simulation.simulator import Simulator

pytestmark = pytest.mark.filterwarnings("error::lightning_vsoed.VsOEDWarning")
UNIT = {"x": vsoed.Interval(0, 1)}


def problem_of(observe=None, prior=None, design=UNIT, horizon=6, **more):
    observe = observe or (lambda p, d: {"y": Normal(p["a"] + 0 * d["x"], 1.0)})
    return vsoed.Problem(vsoed.Model(observe, prior or {"a": Normal(0.0, 1.0)}), design, horizon, **more)


class Exact(Advisor):
    """The posterior of y ~ N(a, 1) under a ~ N(0, 1). Its designs show what it was given."""

    takes_missing, log_models, rows = True, None, 1

    def __init__(self, problem, ahead=False, draw=None):
        super().__init__(Simulator(problem).spec)
        self.plans_ahead, self.draw, self.asked = ahead, draw, []

    def propose(self, history):
        self.asked.append(history)
        told = history.observations.nan_to_num().sum((1, 2))
        return ((history.stage + 1) / 10 + told / 1000)[:, None].expand(-1, self.space.size)

    def believe(self, history):
        self.seen = history.observations[0, :, 0]
        return self

    def has(self, target, model):
        return target == "parameters"

    def sample(self, target, model, count):
        precision = 1 + self.seen.isfinite().sum()
        exact = Normal(self.seen.nansum() / precision, precision.double() ** -0.5)
        return (self.draw(count) if self.draw else exact.sample((count, 1))).double()[None]


def xs(designs):
    return [round(design["x"], 3) for design in designs]


def answer(advisor, capsys, *args):
    parser = Parser("next")
    command.add_options(parser)
    command.answer(advisor.start, parser.parse_args(args))
    return capsys.readouterr().out


def test_a_round_is_chosen_before_its_results_which_come_in_any_order():
    advisor = Exact(problem_of(batch=3))
    one_by_one, plate = advisor.start(), advisor.start()
    while one_by_one.ask():
        one_by_one.tell({"y": one_by_one.stage + 1})
    assert xs(one_by_one.history) == [0.1, 0.2, 0.3, 0.406, 0.506, 0.606]
    for history in advisor.asked:
        assert history.pending == history.stage % 3 == history.observations.isnan().sum()
    wells = plate.ask(3)
    plate.tell({"y": 3}, design=wells[2])
    assert plate.ask(3) == plate.pending == wells[:2] and plate.ask() == wells[0] and plate.stage == 1
    assert plate.undo() == wells[2] | {"y": 3} and plate.pending == wells
    for i in (1, 2, 0):
        plate.tell({"y": i + 1}, design=wells[i])
    assert plate.history == one_by_one.history[:3] and xs(plate.ask(3)) == [0.406, 0.506, 0.606]
    with pytest.raises(vsoed.InputError, match=r"3 designs at a time, not 4.*batch=4"):
        plate.ask(4)
    assert one_by_one.ask(3) == [] and one_by_one.finished
    masked = advisor.design([[[0.1], [0.2], [0.3], [0.4]]], [[[1], [2], [3], [math.nan]]])
    assert masked[0, 0] == pytest.approx(0.506)


def test_a_file_with_part_of_a_round_gives_the_rest_of_it(capsys):
    advisor = Exact(problem_of(batch=3))
    Path("plate.csv").write_text("x,y\n0.3001,5\n")
    found = json.loads(answer(advisor, capsys, "plate.csv", "--json"))
    assert xs(found["designs"]) == [0.1, 0.2] and found["design"] == found["designs"][0]
    assert "Experiment 2 of 6: x = 0.1\nExperiment 3 of 6: x = 0.2\n" in answer(advisor, capsys, "plate.csv")


def test_runs_in_the_oven_count_in_the_next_design_and_survive_a_save():
    advisor = Exact(problem_of(), ahead=True)
    experiment = advisor.start()
    first = experiment.ask(3)
    experiment.tell({"y": 4}, design={"x": 0.21})  # the second, a little off
    assert xs(experiment.ask(1)) == [0.404] and advisor.asked[-1].pending == 2
    assert advisor.asked[-1].designs.flatten().tolist() == pytest.approx([0.21, 0.1, 0.3])
    experiment.save("oven.csv")
    resumed = advisor.start("oven.csv")
    assert (resumed.pending, resumed.history, resumed.ask()) == (experiment.pending, experiment.history, first[0])
    assert xs(resumed.ask(5)) == [0.504, 0.604] and not resumed.finished


def test_a_failed_run_counts_as_done_and_leaves_the_posterior():
    advisor = Exact(problem_of(lambda p, d: {"y": Normal(p["a"], 1.0), "z": Normal(p["a"][:, None], torch.ones(2))}))
    experiment = advisor.start([{"x": 0.5, "y": 1, "z": [2, 3]}])
    before = experiment.posterior().summary()
    with pytest.warns(vsoed.VsOEDWarning, match=r"row 2: no result for y, z\[0\], z\[1\]"):
        experiment.tell(None)
    with pytest.warns(vsoed.VsOEDWarning, match=r"row 3: no result for y, z\[1\]\."):
        experiment.tell({"y": None, "z": [1, None]})
    assert experiment.stage == 3 and experiment.posterior().summary() == before
    experiment.save("lost.csv")
    Path("typed.csv").write_text(Path("lost.csv").read_text().replace(",,", ",NA,"))
    frame = pd.DataFrame(
        {name: np.array([row[name] for row in experiment.history], float) for name in ("x", "y", "z[0]", "z[1]")},
        [0, 1, 2],
    )
    for source in ("lost.csv", "typed.csv", experiment.history, frame):
        with pytest.warns(vsoed.VsOEDWarning, match="row [234]: no result for y"):
            assert advisor.start(source).history == experiment.history
    for bad, message in (({"y": "#DIV/0!", "z": None}, "not a number"), ({"y": 1}, r"z\[0\] is missing")):
        with pytest.raises(vsoed.InputError, match=f"row 4: .*{message}"):
            experiment.tell(bad)
    advisor.takes_missing = False
    with pytest.raises(vsoed.InputError, match=r"lost.csv, row 3, column 2: y is missing.*trained with no failed runs"):
        advisor.start("lost.csv")


def test_it_stops_when_the_standard_deviation_is_reached(capsys):
    advisor = Exact(problem_of())
    experiment = advisor.start(until={"a": 0.52})  # 1 / sqrt(1 + 3) is the first below
    while experiment.ask():
        experiment.tell({"y": 0.3})
    assert (experiment.stage, experiment.stopped, experiment.finished) == (3, True, True)
    experiment.save("enough.csv")
    assert "You can stop: a is known to ±0.52." in answer(advisor, capsys, "enough.csv", "--until", "a=0.52")
    assert "Experiment 4 of 6" in answer(advisor, capsys, "enough.csv", "--until", "a=0.48")
    with pytest.raises(vsoed.InputError, match="has finished"):
        experiment.tell({"y": 0.3})
    experiment.undo()
    assert experiment.ask() and not experiment.stopped
    rounds = Exact(problem_of(batch=2)).start(until={"a": 0.52})
    while rounds.ask():
        rounds.tell({"y": 0.3})
    assert rounds.stage == 4
    for until, message in (({"aa": 1}, 'Did you mean "a"'), ({"a": 0}, "above 0"), (0.05, "Give a dict")):
        with pytest.raises(vsoed.InputError, match=message):
            advisor.start(until=until)


def test_it_stops_when_a_model_is_sure():
    models = [vsoed.Model(lambda p, d, m=m: {"y": Normal(m + 0 * d["x"], 1.0)}, name=str(m)) for m in (0, 1)]
    experiment = vsoed.Planner(vsoed.Problem(models, UNIT, 20), particles=64).start(until={"model": 0.99})
    while experiment.ask():
        experiment.tell({"y": 1.5})  # a nat for the second, and log 99 is 4.6
    assert experiment.stage == 5


def test_context_and_labels_pass_through_dicts_files_and_flags(capsys):
    def observe(p, design, context):
        logit = p["a"] * context["weight"] / 70 + context["sex"]
        return {"answer": td.Categorical(logits=torch.stack([logit, -logit, 0 * logit], -1))}

    context = {"weight": Normal(70.0, 10.0), "sex": td.Categorical(torch.ones(2))}
    advisor = Exact(problem_of(observe, context=context, labels={"answer": ["Left", "=right", "-"], "sex": ["F", "M"]}))
    experiment = advisor.start(context={"weight": 81, "sex": "m"})
    experiment.save("patient.csv")
    assert advisor.start("patient.csv").context == {"weight": 81, "sex": "M"}
    for told in (" LEFT", "=Right", "-", 0):
        experiment.tell({"answer": told})
    assert advisor.asked[-1].context.tolist() == [[81, 1]]
    assert [row["answer"] for row in experiment.history] == ["Left", "=right", "-", "Left"]
    experiment.save("patient.csv")
    assert (
        ",'=right\n" in Path("patient.csv").read_text() and advisor.start("patient.csv").history == experiment.history
    )
    found = json.loads(answer(advisor, capsys, "--json", "--context", "weight=60", "--context", "sex=F"))
    assert found["context"] == {"weight": 60, "sex": "F"}
    for start, message in (
        (lambda: advisor.start(), 'context "weight" is needed'),
        (lambda: advisor.start("patient.csv", context={"weight": 60}), "60, but 81.0 in the history"),
        (
            lambda: advisor.start([row | {"weight": i} for i, row in enumerate(experiment.history)]),
            "row 2: weight is 1",
        ),
        (lambda: experiment.tell({"answer": "lft"}), "not one of Left, =right, -"),
        (lambda: advisor.design(np.zeros((2, 0, 1)), np.zeros((2, 0, 1)), [[81, 1]]), "batch of 2, but context of 1"),
    ):
        with pytest.raises(vsoed.InputError, match=message):
            start()


@pytest.mark.parametrize(
    ("outcome", "good", "bad", "message"),
    [
        (lambda q, n: td.Binomial(10, q), 10, 12, "whole numbers from 0 to 10"),
        (lambda q, n: td.Binomial(10, q), 0, 2.5, "whole number"),
        (lambda q, n: td.Binomial(2 * n.floor() + 1, q), 11, 12, "whole numbers from 0 to 11"),
        (lambda q, n: td.Binomial(n.round(), q), 5, 6, "from 0 to 5"),
        (lambda q, n: td.Poisson(20 * q), 900, -1, "of 0 or more"),
        (lambda q, n: td.Bernoulli(q), 1, 2, "0 to 1|1 or 0"),
        (lambda q, n: td.Categorical(torch.stack([q, q, 1 - q], -1)), 2, 5, "from 0 to 2"),
        (lambda q, n: td.LogNormal(q, 1.0), 1e-9, 0, "above 0"),
        (lambda q, n: td.Beta(q, 1.0), 1, 1.01, "from 0 to 1"),
        (lambda q, n: td.Uniform(0.0, q), 0.95, -0.01, "of 0 or more"),
        (lambda q, n: scipy.stats.binom(n.long().numpy(), q.numpy()), 5, 6, "from 0 to 5"),
        (lambda q, n: td.Multinomial(6, torch.stack([q, 1 - q], -1)), [2, 4], [2, 3], "sums to 5.* sums to 6"),
        (lambda q, n: td.Dirichlet(torch.stack([q, q], -1)), [0.33, 0.66], [0.3, 0.3], "sums to 0.6"),
    ],
)
def test_a_result_that_the_model_cannot_give_is_refused_by_every_way(outcome, good, bad, message):
    design = {"n": vsoed.Interval(1, 50)}
    advisor = Exact(problem_of(lambda p, d: {"y": outcome(p["a"], d["n"])}, {"a": td.Uniform(0.1, 0.9)}, design))
    experiment = advisor.start([{"n": 5, "y": good}])
    observations = np.array([good, bad], float).reshape(1, 2, -1)
    for way in (
        lambda: experiment.tell({"y": bad}, design={"n": 5}),
        lambda: advisor.start([{"n": 5, "y": good}, {"n": 5, "y": bad}]),
        lambda: advisor.posterior([[[5], [5]]], observations),
        lambda: advisor.design([[[5], [5]]], observations),
    ):
        with pytest.raises(vsoed.InputError, match=f"row 2: y .*({message})"):
            way()
    assert experiment.stage == 1


def test_a_time_later_than_asked_is_kept_and_may_end_the_experiment(capsys):
    advisor = Exact(problem_of(design={"x": vsoed.Times(0, 6, min_gap=1)}))
    Path("late.csv").write_text("x,y\n5.5,0\n")
    assert advisor.start("late.csv").finished and "No time is left" in answer(advisor, capsys, "late.csv")


def test_angles_are_summarised_on_their_circle_and_discrete_unknowns_by_value():
    def draw(count):
        phase = (355 + 10 * torch.randn(count)) % 360
        return torch.stack([phase, torch.multinomial(torch.tensor([0.2, 0, 0.8]), count, True)], 1)

    prior = {"a": vsoed.Angle(0, 360), "kind": td.Categorical(torch.ones(3))}
    posterior = Exact(problem_of(prior=prior, labels={"kind": ["A", "B", "C"]}), draw=draw).start().posterior()
    phase, kind = posterior.summary()["parameters"].values()
    assert [phase[key] for key in ("mean", "sd", "low", "high")] == pytest.approx([355, 10, 338.6, 371.4], abs=0.4)
    assert kind["probabilities"] == pytest.approx({"A": 0.2, "B": 0, "C": 0.8}, abs=0.01) and kind["mode"] == "C"
    assert "kind  C: 80." in str(posterior.summary()) or "kind  C: 79." in str(posterior.summary())
    draws = posterior.to_dict(500)
    assert [(x.shape, x.dtype.kind) for x in draws.values()] == [((500,), "f"), ((500,), "i")]
    tomorrow = vsoed.Model(lambda p, d: {}, vsoed.Samples(posterior))
    with seeded(0):
        again = tomorrow.sample(4000)
    assert tomorrow.prior.variables[0].period == (0, 360) and 0 <= again["a"].min() <= again["a"].max() <= 360
    assert scipy.stats.ks_2samp(again["a"], posterior.to_dict()["a"]).statistic < 0.04
    assert (again["kind"] == 2).double().mean() == pytest.approx(0.8, abs=0.03)


def test_a_rollout_hides_pending_and_lost_results_from_the_designer_alone():
    def observe(p, design, history, context):
        return {"y": context["c"] + history["y"].sum(1), "z": p["a"]}

    simulator, shown = Simulator(problem_of(observe, horizon=4, batch=2, context={"c": td.Uniform(1.0, 2.0)})), []
    with seeded(0):
        batch = simulator.roll_out(lambda history: shown.append(history) or simulator.random(history), 4000, lost=0.2)
    lost = batch.observations.isnan()
    assert lost.double().mean() == pytest.approx(0.2, abs=0.01)
    assert lost.all(-1).double().mean() == pytest.approx(0.1 + 0.9 / 81, abs=0.01)
    assert (batch.observations[..., 0] - batch.context * torch.tensor([1, 2, 4, 8])).nan_to_num().abs().max() < 1e-5
    assert [history.pending for history in shown] == [0, 1, 0, 1] and shown[3].observations[:, 2].isnan().all()
    assert shown[3].observations[:, :2].isnan().equal(lost[:, :2])


def test_the_posterior_is_the_same_whether_or_not_a_design_was_asked_for(decay_policy):
    rows = [[decay_policy.start().ask() | {"signal": signal}] for signal in (0.2, 0.5)]
    alone = [decay_policy.start(own).posterior().summary() for own in rows]
    decay_policy.start(rows[0]).ask()
    assert [decay_policy.start(own).posterior().summary() for own in rows] == alone and alone[0] != alone[1]
