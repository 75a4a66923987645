// Draws what to do next, and the form for its result.

import { goOn, planAgain, putBack, record, saveFile, submit, undo } from "./actions.js";
import { button, html } from "./dom.js";
import { editorForm } from "./editor.js";
import { fields } from "./fields.js";
import {
  choose,
  discard,
  edit,
  editContext,
  editCount,
  editRun,
  moveOn,
  reenter,
  set,
  toggleInstead,
} from "./state.js";
import { atOnce, isSending, isStale, ownOutbox, runOf, state, toDo } from "./state.js";
import { inWords } from "./values.js";

const LONG_DESIGN = 4; // columns; with more, each is set smaller
const CHECK = "It is placed where a wrong model would show. Do it like any other.";

const notice = (key, ...content) => html("div", { class: "notice", "data-key": key, role: "status" }, content);
const tap = (text, action, id) => button(text, action, { id, "aria-disabled": state.resting });

/** The runs that stand side by side: the plates under way, or the designs that were handed out together. */
export function wells() {
  const rounds = new Set([...toDo(), state.chosen].map((run) => run?.round));
  if (state.problem.batch > 1 && !state.view.unusable) return state.view.runs.filter((run) => rounds.has(run.round));
  return toDo().length > 1 ? toDo() : [];
}

function heading() {
  const { view, problem, chosen } = state;
  const count = toDo().length;
  if (view.unusable) return "This experiment cannot be used as it is";
  if (view.needs_context) return "Before the first experiment";
  if (count > 1)
    return `Experiments ${view.stage + 1} to ${view.stage + count} of ${problem.horizon}: choose the one that has a result`;
  if (chosen && isStale()) return `${chosen.label} was changed`;
  return count || chosen
    ? `Experiment ${view.stage + 1} of ${problem.horizon}: do this`
    : `${view.stage} of ${problem.horizon} done`;
}

function designValues(run, large) {
  return state.problem.design.map(({ name, unit }) => {
    const digits = large && run.digits?.[name] !== run.texts[name] && run.digits?.[name];
    const value = html("b", {}, run.texts[name], unit && html("i", {}, ` ${unit}`));
    return html("span", {}, name, value, digits && html("small", {}, digits));
  });
}

function well(run) {
  const title = state.problem.batch > 1 ? `Well ${run.well}` : run.label;
  const result = run.done ? inWords(state.problem.observation, run.texts) : isSending(run) && "sent";
  const attributes = {
    class: run.done ? "well" : "well design",
    "data-key": run.id,
    "aria-pressed": run.id === state.chosen?.id,
  };
  const press = () => (run.done ? editRun(run) : choose(run));
  const content = [html("strong", {}, title, run.check && " (check)"), designValues(run), html("em", {}, result)];
  return button(content, press, { ...attributes, disabled: !run.done && isSending(run) });
}

/** While a result is on its way, its design stays in place, so that the form beneath does not move. */
function designCard() {
  const run = state.chosen ?? ownOutbox().findLast((change) => change.run && change.status !== 409)?.run;
  if (!run) return null;
  const classes = [
    "design",
    state.problem.design.length > LONG_DESIGN && "long",
    (!state.chosen || isStale() || state.draft.design) && "stale",
  ];
  return [
    wells().length > 0 && html("h3", { id: "chosen" }, run.label),
    html("div", { class: classes.filter(Boolean).join(" "), "data-key": "design" }, designValues(run, true)),
    run.check && html("p", { id: "check" }, html("b", {}, "A check of the model. "), CHECK),
  ];
}

function ending() {
  const { view, problem } = state;
  if (view.error || view.needs_context) return null;
  if (view.stopped) return html("p", { class: "done" }, `You can stop: ${view.goal}.`);
  if (toDo().length) return null;
  const over = view.stage === problem.horizon ? "All experiments are done." : "No time is left for another experiment.";
  return html("p", { class: "done" }, over, view.goal && ` The goal, that ${view.goal}, was not reached.`);
}

/** What has become of the run in hand since it was shown. */
function changeNotice() {
  const { chosen, problem, draft, view } = state;
  const now = chosen && runOf(chosen.id);
  if (!chosen || view.unusable) return null;
  if (!isStale()) {
    const [better] = toDo();
    if (chosen.advised || !better) return null;
    const text = `The history was changed, and the best design is now ${inWords(problem.design, better.texts)}. If you have begun the one above, record its result.`;
    return notice(
      "changed",
      text,
      button("Use the new design", () => choose(better)),
    );
  }
  let text = `${chosen.label} is no longer to be done, because the history was changed.`;
  if (now?.done)
    text = `${chosen.label} has a result ${draft.failed ? "after all" : "now"}: ${inWords(problem.observation, now.texts)}.`;
  else if (now) text = `The design of ${chosen.label} is now ${inWords(problem.design, now.texts)}.`;
  return notice("changed", text, button("Go to what is next", moveOn));
}

function resultForm() {
  const { problem, draft, chosen, resting } = state;
  if (!chosen && !toDo().length && !draft.touched) return null;
  const lost = problem.failed_runs && problem.observation.length > 1;
  const onsubmit = (event) => {
    event.preventDefault();
    if (!atOnce() && (draft.touched || !resting)) record(draft.values); // but not for the second half of a double Enter
  };
  const instead = draft.design && [
    html("b", {}, chosen?.undone?.typed ? "What I did, as it was before the undo" : "What I did"),
    fields("instead", problem.design, draft.design, (name, value) =>
      edit({ design: { ...draft.design, [name]: value } }),
    ),
  ];
  const note = html("input", {
    id: "note",
    text: draft.note,
    maxlength: 1000,
    oninput: (event) => edit({ note: event.target.value }),
  });
  const press = (name, value) => {
    if (!atOnce()) edit({ values: { ...draft.values, [name]: value } });
    // The wells of a plate are all known, so their keys may follow each other at any speed.
    else if (!resting || problem.batch > 1) record({ [name]: value });
    else set({ error: "That came too soon after the last change, and is not recorded. Look at the design first." });
  };
  return html(
    "form",
    { id: "result", autocomplete: "off", novalidate: true, onsubmit },
    instead && html("div", { id: "instead" }, instead),
    html(
      "div",
      { id: "readings" },
      fields("result", problem.observation, draft.values, press, { lost, resting: atOnce() ? resting : undefined }),
    ),
    (instead || draft.note) && html("label", { id: "noted" }, "Note ", html("small", {}, "optional"), note),
    !atOnce() && html("button", { class: "primary" }, "Record the result"),
  );
}

/** A change that was refused, or got no answer. It may be another experiment's. */
function unsaved(change) {
  const here = change.name === state.name;
  return html(
    "div",
    { class: "unsaved" },
    html(
      "p",
      {},
      `${change.status ? "Not saved" : "Perhaps not saved"}: ${here ? "" : `${change.name}, `}${change.what}. ${change.error}`,
    ),
    ![409, 422].includes(change.status) && button("Try again", () => submit(change)),
    here && change.draft && change.status > 0 && button("Put it in the form", () => reenter(change)),
    button("Discard it", () => discard(change)),
  );
}

export function errors() {
  const failed = state.outbox.filter((change) => change.error);
  // Once the file shows a result that got no answer, the notice says so.
  const own = state.draft.failed && state.chosen && runOf(state.chosen.id)?.done ? "" : state.error;
  const texts = [state.view?.error, own].filter(Boolean).map((text) => html("p", {}, text));
  return html(
    "div",
    { id: "error", class: "error", role: "alert", hidden: !texts.length && !failed.length },
    texts,
    failed.map(unsaved),
  );
}

function buttons() {
  const { view, problem, chosen, draft } = state;
  const last = runOf(view.last);
  const undone = view.runs.findLast((run) => run.undone && (run.id === chosen?.id || !chosen));
  return [
    html(
      "div",
      { class: "actions", id: "actions" },
      (chosen || toDo().length > 0) && [
        button("I did something else", toggleInstead, {
          id: "other",
          "aria-expanded": Boolean(draft.design),
          disabled: !chosen,
        }),
        problem.failed_runs && tap("The run failed", () => record(null), "failed"),
      ],
      view.stopped && view.stage < problem.horizon && tap("Go on all the same", goOn, "go-on"),
      last &&
        tap(
          ["Undo the last result", html("small", {}, `${last.label}: ${inWords(problem.observation, last.texts)}`)],
          undo,
          "undo",
        ),
    ),
    undone &&
      html(
        "p",
        { id: "undone" },
        `Undone: ${inWords([...problem.design, ...problem.observation], undone.undone.texts)}`,
        tap("Put it back", () => putBack(undone)),
      ),
    html(
      "div",
      { class: "actions minor", id: "more" },
      wells().length > 0 && [
        button("Download the plate", () => saveFile("plate", `${state.name} plate.csv`)),
        button("Print the plate", () => print()),
      ],
      problem.plans_ahead && problem.batch === 1 && toDo().length > 0 && button("Run several at once", editCount),
      problem.context.length > 0 && view.context && !view.needs_context && button("Correct the context", editContext),
    ),
  ];
}

export function bench() {
  const { view, problem, figures, editor } = state;
  const goal = ({ text, share }) => html("li", {}, text, html("progress", { value: share, "aria-hidden": true }));
  const saving = ownOutbox().some((change) => !change.error && !change.answered);
  const warnings = html(
    "ul",
    { id: "warnings", "aria-label": "Warnings" },
    (view.warnings ?? []).map((text) => html("li", {}, text)),
  );
  const outdated =
    "This plate was planned before a result or the context was corrected. Keep it if it is prepared already.";
  return html(
    "section",
    { class: "card", id: "bench" },
    html("h2", { id: "heading" }, heading()),
    html("progress", { id: "progress", "aria-labelledby": "heading", max: problem.horizon, value: view.stage ?? 0 }),
    html("ul", { id: "goals" }, (figures?.goals ?? []).map(goal)),
    html("p", { id: "known" }, !view.needs_context && inWords(problem.context, view.context_texts ?? {})),
    wells().length > 0 && html("div", { id: "wells", role: "group", "aria-label": "Wells" }, wells().map(well)),
    html("div", { id: "designs", "aria-live": "polite" }, ending(), designCard()),
    changeNotice(),
    view.outdated && notice("outdated", outdated, tap("Plan it again", planAgain)),
    view.needs_context ? warnings : resultForm(),
    view.needs_context && editor && editorForm(),
    errors(),
    html("p", { id: "saved", role: "status" }, saving ? "Saving…" : state.message),
    !view.needs_context && [warnings, buttons(), editor && editor.kind !== "run" && editorForm()],
  );
}
