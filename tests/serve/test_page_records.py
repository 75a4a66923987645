"""In a browser: each result lands where it was meant, whatever else happens meanwhile."""

from pathlib import Path

import pytest
import serving
from browsers import Chromium
from serving import Stepper, column, rows

FILE, PENDING = Path("lab/a.csv"), "(pending)"
BOX = "#readings input"


def test_what_was_done_instead_comes_back_after_an_undo_with_its_note(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    tab.press("I did something else")
    tab.type("0.75")
    tab.fill("#note", "pipette slipped")
    tab.fill(BOX, "5")
    tab.keys("Enter")
    tab.at("Experiment 2 of 6")
    tab.press("Undo the last result")
    tab.at("Experiment 1 of 6")
    tab.holds("#instead input", "0.75")
    tab.open(server.address, "Experiment 1 of 6")
    tab.holds("#note", "pipette slipped")
    tab.enter("0.5")
    tab.at("Experiment 2 of 6")
    assert rows() == [{"x": "0.75", "y": "0.5", "note": "pipette slipped"}]


def test_enter_and_space_answer_nothing_but_y_and_n_always_do(tab, server):
    def press_idle_keys():
        tab.rested()
        tab.keys("Enter", "Space")

    server.start(serving.yes_or_no)
    tab.open(server.address, "Experiment 1 of 6")
    press_idle_keys()
    for action, heading in [("no", 2), ("The run failed", 3), ("Undo the last", 2), ("Put it back", 3)]:
        tab.press(action)
        tab.at(f"Experiment {heading} of 6")
        press_idle_keys()
    tab.click("#title")
    tab.keys("n")
    tab.at("Experiment 4 of 6")
    tab.rested()
    tab.keys("y")
    tab.at("Experiment 5 of 6")
    assert column("seen") == ["0", "", "0", "1"]


def test_no_key_is_lost_while_a_result_is_saving(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    with server.holding("PUT"):
        tab.enter("1.5")
        tab.enter("4")
        tab.shows("#error", "its design is not shown yet")
    tab.at("Experiment 2 of 6")
    tab.enter("8.2")
    tab.at("Experiment 3 of 6")
    assert column("y") == ["1.5", "48.2"]


def test_a_plate_is_typed_faster_than_it_is_saved(tab, server):
    server.start(serving.plates)
    tab.open(server.address, "Experiments 1 to 3 of 6")
    with server.holding("PUT"):
        for text in ("0.1", "0.2", "0.3"):
            tab.enter(text)
    tab.at("Experiments 4 to 6 of 6")
    tab.shows("#chosen", "Plate 2, well 1")
    assert column("y") == ["0.1", "0.2", "0.3", PENDING, PENDING, PENDING]


def test_a_refused_result_does_not_pass_its_design_to_the_text_typed_after_it(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    with server.holding("PUT"):
        tab.enter("1.5x")
        tab.type("48.2")
    tab.shows("#error", "You had entered: y 1.5x")
    tab.poll()
    tab.keys("Enter")
    tab.shows("#error", "This result is not recorded")
    tab.holds(BOX, "48.2")
    assert not FILE.exists()


def test_the_well_the_text_and_the_focus_stay_when_another_saves(tab, server):
    other = server.start(serving.plates)
    tab.open(server.address, "Experiments 1 to 3 of 6")
    tab.press("Well 3")
    other.save(other.runs()[0], {"y": 0.1})
    tab.poll()
    tab.at("Experiments 2 to 3 of 6")
    tab.type("0.")
    other.save(other.runs()[1], {"y": 0.2})
    tab.poll()
    tab.shows('#wells [aria-pressed="true"]', "Well 3")
    tab.enter("3")
    tab.at("Experiments 4 to 6 of 6")
    assert column("y")[:3] == ["0.1", "0.2", "0.3"]
    tab.click("#name")
    other.save(other.runs()[3], {"y": 0.4})
    tab.poll()
    tab.shows("#bench", "Plate 2, well 1 has a result now: y 0.4")
    tab.focused("#name")


def test_what_was_done_instead_goes_to_the_chosen_well(tab, server):
    other = server.start(serving.plates)
    tab.open(server.address, "Experiments 1 to 3 of 6")
    first, second, _ = column("x")
    tab.press("Well 3")
    tab.press("I did something else")
    tab.type(first)
    tab.keys("Tab")
    tab.enter("0.5")
    tab.at("Experiments 2 to 3 of 6")
    assert [list(row.values()) for row in rows()] == [[first, PENDING], [second, PENDING], [first, "0.5"]]
    assert other.runs()[2]["done"]


@pytest.mark.parametrize("problem", [serving.plates, serving.line], ids=["plate", "single"])
def test_a_failed_run_that_is_sent_again_after_a_lost_answer_counts_once(tab, server, problem):
    server.start(problem)
    tab.open(server.address, "1 ")
    server.lose_answer("PUT")
    tab.press("The run failed")
    tab.shows("#bench", "has a result after all")
    tab.poll()
    tab.press("The run failed")
    tab.shows("#saved", "is saved: the run failed")
    assert [y for y in column("y") if y != PENDING] == [""]


def test_an_undo_that_is_sent_again_after_a_lost_answer_counts_once(tab, server):
    server.start(serving.line)
    FILE.write_text("x,y\n0.1,1\n0.2,2\n")
    tab.open(server.address, "Experiment 3 of 6")
    server.lose_answer("DELETE")
    tab.press("Undo the last")
    tab.shows("#error", "Perhaps not saved: Undoing Experiment 2")
    tab.poll()
    tab.press("Undo the last")
    tab.shows("#saved", "Undone: Experiment 2")
    assert column("y") == ["1"]


def test_undo_takes_the_result_that_is_shown_or_is_refused(tab, server):
    other = server.start(serving.line)
    FILE.write_text("x,y\n0.1,1\n0.2,2\n")
    tab.open(server.address, "Experiment 3 of 6")
    with server.holding("/view"):
        other.undo(1)
        other.tell(1, {"y": 3})
        tab.press("Undo the last")
        tab.shows("#error", "Experiment 2 has the result y 3")
    tab.shows("#undo", "y 3")
    with server.holding("/view"):
        header, first, second = FILE.read_text().splitlines()
        FILE.write_text(f"{header}\n{second}\n{first}\n")
        tab.press("Undo the last")
    tab.at("Experiment 2 of 6")
    assert column("y") == ["1"]


def test_a_result_for_a_design_that_another_has_finished_is_refused_and_kept(tab, server):
    other = server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    tab.type("0.25")
    other.tell(0, {"y": 0.2})
    tab.poll()
    tab.keys("Enter")
    tab.shows("#error", "You had entered: y 0.25")
    tab.shows("#error", "Experiment 1 has the result y 0.2")
    assert "stage" not in tab.each("#error")[0]
    tab.at("Experiment 2 of 6")
    tab.press("Put it in the form")
    tab.keys("Enter")
    tab.at("Experiment 3 of 6")
    assert column("y") == ["0.2", "0.25"] and len(set(column("x"))) == 1


def test_the_design_in_hand_stays_when_an_earlier_result_is_corrected(tab, server):
    other = server.start(serving.line)
    FILE.write_text("x,y\n0.1,482\n")
    tab.open(server.address, "Experiment 2 of 6")
    in_hand = other.ask()["design"]["x"]
    tab.press("Correct Experiment 1")
    tab.enter("48.2")
    tab.shows("#bench", "the best design is now")
    tab.enter("0.5")
    tab.at("Experiment 3 of 6")
    assert column("y") == ["48.2", "0.5"] and float(column("x")[1]) == in_hand


def test_a_plate_stays_the_same_and_is_downloaded_and_printed_before_any_result(tab, server, browser):
    server.start(serving.plates)
    tab.open(server.address, "Experiments 1 to 3 of 6")
    shown = tab.each("#wells b")
    server.start(Stepper(serving.plates, shift=0.05))
    tab.open(server.address, "Experiments 1 to 3 of 6")
    assert tab.each("#wells b") == shown == ["0.1235", "0.4235", "0.7235"]
    tab.shows("#list", "0 of 6 done")
    if isinstance(browser, Chromium):  # only its driver catches downloads and imitates paper
        with browser.page.expect_download() as download:
            tab.press("Download the plate")
        assert download.value.path().read_text().splitlines()[3].startswith("1,3,0.72345")
        browser.page.emulate_media(media="print")
        assert tab.each("main")[0].split() == f"plate, well x y 1, 1 {shown[0]} 1, 2 {shown[1]} 1, 3 {shown[2]}".split()
        browser.page.emulate_media(media="screen")


def test_signs_and_commas_are_read_as_meant_or_asked_about(tab, server):
    server.start(serving.line)
    tab.open(server.address, "Experiment 1 of 6")
    questions = {
        "-1,234": "-1.234 or as -1234",
        "-": "did the run fail?",
        "\u22121,234": "-1.234 or as -1234",
        "?": "fail?",
    }
    for typed, question in questions.items():
        tab.fill(BOX, typed)
        tab.has("#error", 0)
        tab.keys("Enter")
        tab.shows("#error", question)
    tab.fill(BOX, "\u22121,25")
    tab.keys("Enter")
    tab.at("Experiment 2 of 6")
    assert column("y") == ["-1.25"]


def test_an_unusual_context_is_asked_about_before_any_design(tab, server):
    server.start(serving.dosing)
    tab.open(server.address, "Before the first experiment")
    tab.shows("#editor", "weight (kg) usually 3")
    for weight in ("-81", "810"):
        tab.fill("#editor input", weight)
        tab.keys("Enter")
        tab.shows("#warnings", f"weight is {weight}, outside the 3")
        tab.shows("#warnings", " kg")
        tab.has(".design", 0)
    tab.press("It is right")
    tab.at("Experiment 1 of 8")
    tab.type("1.1")
    tab.keys("Tab", "n", "Enter")
    tab.at("Experiment 2 of 8")
    tab.press("Correct the context")
    tab.enter("81")
    tab.shows("#known", "weight 81 kg")
    tab.has("#warnings li", 0)
    assert [(row["weight"], row["level"], row["nausea"]) for row in rows()] == [("81.0", "1.1", "0")]
