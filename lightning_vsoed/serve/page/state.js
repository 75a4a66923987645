// All that the page knows. Only this module changes it: actions.js talks to the server, and the others draw.

import { asEntered, hasButtons, inWords } from "./values.js";

const REST_MS = 500; // the server answers within a double click, whose second half would count for the next design

/** The result's form. `design` is what was done instead, and `failed` that it was sent and came back. */
const emptyDraft = () => ({ values: {}, design: null, note: "", touched: false, failed: false });

/** What belongs to the open experiment. */
const opened = (name) => ({
  name,
  view: null, // as the server last gave it
  figures: null,
  chosen: null, // the run that the form is for, as it was shown
  seeking: true, // whether the user waits for the next view to choose one
  draft: emptyDraft(),
  editor: null, // the open form for a correction, the context or a count
  error: "",
  message: "",
  resting: false, // buttons that act at one press rest for a moment after each change
});

export const state = {
  problem: null,
  listed: [],
  search: "",
  searchAsked: false,
  offline: "",
  locked: false,
  token: "",
  outbox: [], // changes that are on their way, are `answered` but not shown yet, or have an `error`
  ...opened(null),
};

let draw = () => {};
let restTimer;

/** `listener(focus)` draws the state. `focus` is given only for the user's own actions. */
export const subscribe = (listener) => (draw = listener);

export function set(changes, focus) {
  Object.assign(state, changes);
  draw(focus);
}

function rest(changes) {
  Object.assign(state, changes, { resting: true });
  clearTimeout(restTimer);
  restTimer = setTimeout(() => set({ resting: false }), REST_MS);
}

// What follows from the state

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);
const outboxWithout = (...changes) => state.outbox.filter((change) => !changes.includes(change));
const typedWords = () => inWords(state.problem.observation, state.draft.values);

export const runOf = (id) => state.view?.runs.find((run) => run.id === id);
export const ownOutbox = () => state.outbox.filter((change) => change.name === state.name);
export const isSending = (run) => ownOutbox().some((change) => change.run?.id === run.id && change.status !== 409);
export const toDo = () => (state.view?.unusable ? [] : (state.view?.runs.filter((run) => run.advised) ?? []));
export const atOnce = () => state.problem.observation.length === 1 && hasButtons(state.problem.observation[0]);

/** Whether the chosen run can no longer take a result as it was shown. */
export function isStale() {
  if (!state.chosen) return false;
  const now = runOf(state.chosen.id);
  return !now || now.done || !same(now.design, state.chosen.design);
}

/** The first run to do after `previous`, or else the first of all. */
function nextRun(previous) {
  const open = toDo().filter((run) => !isSending(run));
  return open.find((run) => run.number > previous?.number) ?? open[0] ?? null;
}

// The run in hand, and its form

/** A design that was typed for `run` and then undone comes back, with its note. */
function take(run) {
  const design = run?.undone?.typed ? asEntered(state.problem.design, run.undone.design, run.undone.texts) : null;
  const draft = { ...state.draft, design, note: run?.note ?? "", failed: false };
  Object.assign(state, { chosen: run, seeking: !run, draft });
}

export function choose(run) {
  take(run);
  set({ error: "", message: "" }, "form");
}

/** Leaves a run that was changed elsewhere. What was typed for it goes if it has its result. */
export function moveOn() {
  const now = runOf(state.chosen.id);
  if (now?.done) state.draft = emptyDraft();
  choose(now && !now.done ? now : nextRun(state.chosen));
}

export const edit = (changes, focus) => set({ draft: { ...state.draft, ...changes, touched: true }, error: "" }, focus);

export function toggleInstead() {
  const { chosen, draft, problem } = state;
  const design = draft.design ? null : asEntered(problem.design, chosen.design, chosen.texts);
  edit({ design }, design ? "instead" : "form");
}

// The editor

function contextEditor() {
  const { context = {} } = state.view;
  return { kind: "context", old: context, values: asEntered(state.problem.context, context) };
}

export const editContext = () => set({ editor: contextEditor() }, "editor");
export const editCount = () => set({ editor: { kind: "count", values: {} } }, "editor");
export const closeEditor = () => set({ editor: null }, "form");

export function editRun(run) {
  const { design, observation } = state.problem;
  const values = asEntered([...observation, ...design], { ...run.design, ...run.observation });
  set({ editor: { kind: "run", run, first: values, values, note: run.note } }, "editor");
}

export function changeEditor(changes, focus) {
  Object.assign(state.editor, { error: "", touched: true }, changes);
  draw(focus);
}

// What arrives from the server

export function openExperiment(name) {
  const typed = state.view && typedWords();
  const message = typed ? `Not saved in ${state.name}: ${typed}.` : "";
  set({ ...opened(name), message, search: "", searchAsked: false }, name ? "away" : "search");
}

/** `answered` are the changes whose effect this view shows. */
export function receive(problem, view, answered) {
  if (state.view && !same(problem, state.problem)) {
    const typed = typedWords();
    const error = `The server was started again, for another problem.${typed && ` Not saved: ${typed}.`}`;
    Object.assign(state, opened(state.name), { error });
  }
  const own = answered.filter((change) => change.name === state.name);
  const awaited = !state.view || own.length > 0;
  if (!awaited && view.stage !== state.view.stage && !ownOutbox().length && !view.error && !state.view.error)
    rest({ message: "The history was changed elsewhere." });
  Object.assign(state, { problem, view, outbox: outboxWithout(...answered) });
  if (own.some((change) => change.editor === state.editor) || (state.editor?.asked && !state.editor.touched))
    state.editor = null;
  if (view.needs_context && state.editor?.kind !== "context") state.editor = { ...contextEditor(), asked: true };
  state.seeking ||= own.some((change) => change.replans);
  follow(own.map((change) => runOf(change.undoes)).findLast((run) => run && !run.done));
  draw(awaited ? "if idle" : undefined);
}

/** Keeps the run in hand, unless the user waits for another or has not begun on a single design that is done. */
function follow(undone) {
  const { chosen, draft, problem, seeking } = state;
  const live = chosen && !isStale();
  if (live) Object.assign(state, { chosen: runOf(chosen.id), seeking: false });
  if (chosen && draft.touched) return;
  if (undone) return take(undone);
  if (live && (state.chosen.advised || !seeking)) return;
  if (seeking || (problem.batch === 1 && toDo().length < 2)) return take(nextRun(chosen ?? runOf(state.view.last)));
  // Among wells, only the user chooses. A plate that others have finished leaves none chosen.
  if (problem.batch > 1 && !toDo().some((run) => run.round === chosen?.round)) state.chosen = null;
}

// The outbox

/** A change for the run in hand frees the form for the next result at once. */
export function sending(change) {
  Object.assign(change, { name: change.name ?? state.name, error: "", status: undefined });
  rest({ outbox: [...outboxWithout(change), change], error: "", message: "" });
  if (change.run && change.run.id === state.chosen?.id) {
    state.draft = emptyDraft();
    take(nextRun(change.run));
  }
  draw(change.editor ? undefined : "form");
}

export function succeeded(change) {
  change.answered = true;
  if (change.name === state.name) rest({ message: change.done });
  draw();
}

/** An entry returns to its form if nothing else was begun there. Otherwise it waits in the outbox. */
export function failed(change, status, error) {
  const idle = change.name === state.name && !state.draft.touched;
  if (change.editor && change.editor === state.editor) {
    state.outbox = outboxWithout(change);
    changeEditor({ error, stale: status === 409 });
  } else if (idle && change.draft && status !== 409 && ownOutbox().at(-1) === change) {
    const draft = { ...change.draft, touched: true, failed: true };
    set({ outbox: outboxWithout(change), chosen: change.run, seeking: false, draft, error }, "restored");
  } else {
    Object.assign(change, { status, error });
    draw();
  }
}

export function discard(change) {
  state.outbox = outboxWithout(change);
  if (state.view) follow();
  draw("form");
}

/** Puts a refused result in the form again, with its own design if the run in hand is another. */
export function reenter(change) {
  const { run, draft } = change;
  const now = runOf(run.id);
  state.outbox = outboxWithout(change);
  take(now && !now.done ? now : (state.chosen ?? nextRun()));
  const design = same(state.chosen?.design, run.design) ? null : asEntered(state.problem.design, run.design);
  edit({ ...draft, design: draft.design ?? design }, "restored");
}
