"""In a browser: finding an experiment, reading the page, and what it says when something fails."""

import os
import resource
from pathlib import Path

import pytest
import serving
from browsers import until
from serving import MARKUP, Stepper, column, rows, served
from torch.distributions import Normal

import lightning_vsoed as vsoed

FILE, BOX = Path("lab/a.csv"), "#readings input"


def with_posterior(problem):
    return Stepper(problem, posterior_from=vsoed.Planner(problem, particles=256))


def test_a_whole_experiment_by_keyboard(tab, server, decay_policy):
    other = server.start(decay_policy)
    tab.open(server.address, name=None)
    tab.focused("#name")
    tab.enter("Müller 1")
    tab.at("Experiment 1 of 5")
    assert float(tab.each(".design b")[0]) == pytest.approx(decay_policy.start().ask()["time"], abs=5e-4)
    with server.holding("PUT"):
        tab.enter("0,9")
        tab.keys("Enter")
    tab.at("Experiment 2 of 5")
    tab.shows("#saved", "Experiment 1 is saved: signal 0.9, for time")
    tab.enter("high")
    tab.shows("#error", "not a number")
    tab.enter("40")
    tab.shows("#warnings", "Experiment 2: signal is 40")
    tab.has("#error", 0)
    tab.at("Experiment 3 of 5")
    tab.keys("Tab", "Tab", "Enter")  # to "I did something else"
    tab.type("2.5")
    tab.keys("Tab")
    tab.enter("0.3")
    tab.at("Experiment 4 of 5")
    other.tell(3, {"signal": 0.2}, name="Müller 1")
    tab.at("Experiment 5 of 5")  # the page follows an instrument by itself
    tab.enter("0.1")
    tab.shows("#designs", "All experiments are done.")
    assert column("signal", "Müller 1") == ["0.9", "40.0", "0.3", "0.2", "0.1"] and rows("Müller 1")[2]["time"] == "2.5"
    tab.has("#history tbody tr", 5)
    tab.shows("#list", "5 of 5 done")
    until(lambda: tab.each("#beliefs .middle", "node.points.length"), [6, 6])
    assert len(tab.each("#beliefs figure:not(.fit) svg")) == 4 and tab.fits()


def test_labels_are_buttons_and_stay_text_behind_a_token(tab, server):
    server.start(vsoed.Planner(serving.awkward, particles=256), token=(token := "0123456789abcdef"))
    tab.open(server.address)
    tab.focused("#token")
    tab.enter(token)
    tab.at("Experiment 1 of 4")
    tab.press("+left", count=2)
    tab.at("Experiment 2 of 4")
    tab.rested()
    tab.keys("3")
    tab.at("Experiment 3 of 4")
    assert column(MARKUP) == ["'+left", "unsure"]
    tab.shows("#history thead", MARKUP)
    assert len(tab.each("img")) == 0 and tab.browser.evaluate("document.title") == "a - vsoed" and tab.fits()


def test_a_label_does_not_break_within_a_word(tab, server):
    labels = ["unresponsive", "hypersensitive", "indeterminate"]
    server.start(
        vsoed.Planner(vsoed.Problem(serving.awkward.models, serving.SIDES, 4, labels={MARKUP: labels}), particles=256)
    )
    tab.open(server.address, "Experiment 1 of 4")
    lines = "(range => (range.selectNodeContents(node.firstChild), range.getClientRects().length))(new Range())"
    assert tab.each("#readings button", lines) == [1, 1, 1] and tab.fits()


def test_a_number_in_a_well_does_not_break(tab, server):
    model = vsoed.Model(lambda p, d: {"y": Normal(p["a"] * d["polyethylene"], 1.0)}, {"a": Normal(0.0, 1.0)})
    problem = vsoed.Problem(model, {"polyethylene": vsoed.Interval(0.1234, 0.3713)}, 4, batch=4)
    server.start(vsoed.Planner(problem, particles=256))
    tab.open(server.address)
    tab.has("#wells .well", 4)
    lines = "(range => (range.selectNodeContents(node), range.getClientRects().length))(new Range())"
    assert tab.each("#wells .well b", lines) == [1] * 4 and tab.fits()


def test_the_list_is_whole_and_a_search_begins_nothing(tab, server):
    server.start(serving.line)
    for name in ["Anna B", *range(40)]:
        Path(f"lab/{name}.csv").write_text("x,y\n0.5,1\n")
    tab.open(server.address, name=None)
    tab.has("#list a", 41)
    tab.enter("Ann")
    tab.shows("#which", 'None is named just "Ann"')
    tab.has("#list a", 1)
    assert "name=" not in tab.browser.evaluate("location.hash")
    tab.enter("a b")
    tab.shows("#title", "Anna B")
    tab.fill("#name", "Ann")
    tab.press('Begin "Ann"')
    tab.at("Experiment 1 of 6")


def test_one_that_has_stopped_is_marked_and_can_go_on(tab, server):
    server.start(with_posterior(serving.line), {"a": 0.5})
    FILE.write_text("x,y\n1,0.5\n")
    tab.open(server.address, "1 of 6 done")
    tab.shows("#designs", "You can stop: a is known to ±0.5.")
    tab.shows("#list", "goal reached after 1")
    tab.shows("#goals", "the goal is ±0.5")
    tab.press("Go on")
    tab.at("Experiment 2 of 6")
    tab.enter("0.2")
    tab.at("Experiment 3 of 6")


@pytest.mark.parametrize(("high", "shown"), [(1, "0.1235"), (0.12346, "0.12346")])
def test_a_design_is_recorded_as_it_is_shown(tab, server, high, shown):
    server.start(vsoed.Problem(serving.line.models, {"x": vsoed.Interval(high - 1, high)}, 1))
    tab.open(server.address, "Experiment 1 of 1")
    tab.shows(".design b", shown)
    tab.press("I did something else")
    tab.keys("Tab")
    tab.enter("0.5")
    tab.at("1 of 1 done")
    assert column("x") == [shown]


def test_results_beyond_a_limit_are_typed_and_drawn_with_the_verdict(tab, server):
    server.start(with_posterior(serving.assay))
    FILE.write_text("x,y\n1,<2\n0.5,3\n")
    tab.open(server.address, "Experiment 3 of 6")
    tab.shows("#readings", "or <2 or >9")
    tab.shows("#verdict", "The results fit the model")
    tab.enter("<3")
    tab.shows("#error", "the problem's limit is <2")
    for text, following in (("blq", 4), ("< 2,0", 5)):
        tab.fill(BOX, text)
        tab.keys("Enter")
        tab.at(f"Experiment {following} of 6")
    assert column("y") == ["<2", "3", "<2", "<2"]
    tab.shows("#verdict", "do not fit the model")  # near x = 0 the model expects 5
    tab.has(".fit svg:first-child .censored", 3)
    assert len(tab.each(".fit .point")) == 8 and tab.fits()


def test_a_check_is_marked_and_a_doubtful_posterior_says_so(tab, server, monkeypatch):
    monkeypatch.setattr("lightning_vsoed.live.accuracy.MEAN_LIMIT", 1e-6)  # no sample is then large enough
    advisor = with_posterior(serving.line)
    advisor.is_check = lambda stage: stage == 1
    server.start(advisor)
    FILE.write_text("x,y\n1,0.5\n")
    tab.open(server.address, "Experiment 2 of 6")
    tab.shows("#check", "A check of the model")
    tab.shows("#beliefs .notice", "The posterior is not reliable")
    tab.enter("0.2")
    tab.at("Experiment 3 of 6")
    tab.shows("#history", "2 (check)")
    tab.has("#check", 0)


def test_only_the_last_failed_run_is_noted(tab, server):
    server.start(serving.line)
    FILE.write_text("x,y\n0.1,\n0.2,\n0.3,\n")
    tab.open(server.address, "Experiment 4 of 6")
    assert [text[:29] for text in tab.each("#warnings li")] == ["Experiment 3: no result for y"]
    tab.enter("0.5")
    tab.at("Experiment 5 of 6")
    tab.has("#warnings li", 0)


def test_an_open_page_follows_a_restart_with_another_problem(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    tab.type("0.5")
    server.start(serving.yes_or_no)
    tab.shows("#error", "started again, for another problem. Not saved: y 0.5")
    tab.press("yes")
    tab.at("Experiment 2 of 6")
    assert column("seen") == ["1"]


def test_a_bad_name_and_a_spoiled_file_are_explained_until_they_are_mended(tab, server):
    server.start(serving.line)
    for name in ("a/b", "..", "NUL"):
        tab.open(server.address, "cannot be used", name)
        tab.shows("#error", "cannot name an experiment")
    FILE.write_text("x,y\n0.5,#DIV/0!\n")
    tab.open(server.address, "cannot be used")
    tab.shows("#error", "row 2, column 2")
    FILE.write_text("x,y\n0.5,1\n")
    tab.poll()
    tab.at("Experiment 2 of 6")
    tab.has("#error", 0)


def test_a_server_that_hangs_is_given_up_on_and_the_result_is_kept(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    with server.holding("PUT"):
        tab.browser.evaluate("(window.wait = setTimeout, setTimeout = (f, ms) => wait(f, ms === 20000 ? 50 : ms), 0)")
        tab.enter("0.5")
        tab.shows("#error", "No answer came in 20 seconds")
        tab.browser.evaluate("(setTimeout = wait, 0)")
    tab.holds(BOX, "0.5")
    tab.keys("Enter")
    tab.at("Experiment 2 of 6")
    assert column("y") == ["0.5"]


def test_a_file_as_libreoffice_saves_it_keeps_its_wells_and_its_spelling(tab, server):
    server.start(serving.plates)
    tab.open(server.address, "Experiments 1 to 3 of 6")
    tab.press("Well 2")
    tab.type("1,25")
    # In a German locale, sorted, with a new column: quoted text, decimal commas, Windows-1252, and a lock file.
    saved = '"x";"y";"Gefäß"\n0,7234567;"(pending)";"trüb"\n0,4234567;"(pending)";\n0,1234567;0,5;\n'
    FILE.write_text(saved, "cp1252")
    Path("lab/.~lock.a.csv#").write_text(",bench,host,01.01.2026 10:00,;")
    tab.poll()
    tab.shows("#wells", "y 0.5")
    tab.keys("Enter")
    tab.at("Experiment 3 of 6")
    assert FILE.read_text("cp1252") == saved.replace('0,4234567;"(pending)"', "0,4234567;1,25")
    tab.has("#list a", 1)


def full_disk(pid):
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (FILE.stat().st_size + 2, limits[1]))
    return "Make room on the disk", lambda: resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)


def read_only_folder(pid):
    os.chmod("lab", 0o555)
    return "Check its permissions", lambda: os.chmod("lab", 0o755)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("fault", [full_disk, read_only_folder])
def test_a_disk_that_takes_nothing_is_shown_and_nothing_is_lost(tab, fault):
    with served("--advisor", "serving:stepper") as (address, process):
        FILE.write_text("x,y\n0.5,1\n")
        tab.open(address, "Experiment 2 of 6")
        message, mend = fault(process.process.pid)
        tab.enter("0.25")
        tab.shows("#error", message)
        tab.holds(BOX, "0.25")
        tab.press("Undo the last")
        tab.shows("#error", "Not saved: Undoing Experiment 1")
        assert FILE.read_text() == "x,y\n0.5,1\n"
        mend()
        tab.press("Discard it")
        tab.keys("Enter")
        tab.at("Experiment 3 of 6")
        assert column("y") == ["1", "0.25"]


def test_the_report_shows_all_its_pictures(tab):
    problem = vsoed.Problem(vsoed.Model(serving.line.models[0].observe, serving.SLOPE, name=MARKUP), serving.UNIT, 2)
    policy = vsoed.VsOEDModule(problem).policy()
    comparison = vsoed.evaluate(policy, problem, baselines=["random"], trajectories=20, contrasts=20, progress=False)
    vsoed.write_report("report.html", policy, problem, comparison)
    tab.browser.goto(Path("report.html").resolve().as_uri())
    images = tab.browser.evaluate("[...document.images].map((image) => [image.naturalWidth, image.src.slice(0, 5)])")
    assert len(images) >= 4 and all(width and source == "data:" for width, source in images) and tab.fits()
    tab.shows("body", f"{comparison['scores']['policy']['information']['mean']:.2f}")
