// The requests that the page makes. What they bring about is handed to state.js.

import { download, get, keepToken, pathOf, send } from "./api.js";
import { changeEditor, failed, openExperiment, receive, sending, set, succeeded } from "./state.js";
import { atOnce, isSending, ownOutbox, runOf, state, toDo } from "./state.js";
import { COUNT, Unclear, inWords, readValues } from "./values.js";

const SLOW_MS = 8000;

let latestView = 0; // an answer to an earlier request for the view is dropped
let figuresAsked = false;
let queue = Promise.resolve();

// Reading

/** Runs `work`, and says so if the server is slow, gone or locked. */
async function connected(work) {
  const slow = setTimeout(() => set({ offline: "The server is slow. It may be planning, or stuck." }), SLOW_MS);
  try {
    await work();
    set({ offline: "", locked: false });
  } catch (error) {
    if (error.status === undefined) throw error;
    const locked = error.status === 401;
    set({ locked, offline: locked ? "" : error.message }, locked && !state.locked ? "if idle" : undefined);
  } finally {
    clearTimeout(slow);
  }
}

export const refresh = () =>
  connected(async () => {
    if (state.name) await refreshView();
    else set({ problem: await get("problem") });
    set({ listed: await get("experiments") });
  });

async function refreshView() {
  const ticket = ++latestView;
  const answered = state.outbox.filter((change) => change.answered);
  const view = await get(`${pathOf(state.name)}/view`).catch((error) => {
    if (![404, 422].includes(error.status)) throw error;
    return { error: error.message, unusable: true, runs: [] };
  });
  const problem = view.problem && view.problem === state.view?.problem ? state.problem : await get("problem");
  if (ticket !== latestView) return;
  receive(problem, view, answered);
  refreshFigures();
}

/** One request at a time, since each keeps the server busy. */
async function refreshFigures() {
  const { name, view, figures } = state;
  const current = figures && figures.version === view.version && !figures.error;
  if (figuresAsked || current || view.error || view.needs_context) return;
  figuresAsked = true;
  const found = await get(`${pathOf(name)}/beliefs`).catch((error) => ({ error: error.message }));
  figuresAsked = false;
  if (name === state.name) set({ figures: { ...found, version: view.version } });
  if (!found.error && state.view) refreshFigures();
}

export function open(name) {
  latestView++;
  openExperiment(name);
  return refresh();
}

export async function unlock() {
  keepToken(state.token.trim());
  await refresh();
  set({ token: "", offline: state.locked ? "That is not the token." : state.offline }, "if idle");
}

export const saveFile = (route, file) => connected(() => download(`${pathOf(state.name)}/${route}`, file));

// Changing

/**
 * Changes leave in their order. Each has its request, the words `what` for it and `done` for its success. It may name
 * the `run` that it saves with its `draft`, the id that it `undoes`, or its `editor`; one that `replans` brings new designs.
 */
export function submit(change) {
  sending(change);
  queue = queue.then(async () => {
    try {
      await send(change.method, `${pathOf(change.name)}/${change.route}`, change.body);
      succeeded(change);
    } catch ({ status, message }) {
      failed(change, status, status ? message : `${message} Try again: nothing is recorded twice.`);
    }
    refresh();
  });
}

/** Submits what `read` gives, or shows its question if what was entered is unclear. */
function submitOrAsk(read, show) {
  try {
    submit(read());
  } catch (error) {
    if (!(error instanceof Unclear)) throw error;
    show({ error: error.message }, { column: error.column });
  }
}

/** `values` is null for a run that failed. */
export function record(values) {
  const { chosen: run, problem, draft } = state;
  if (!run) {
    const why = toDo().some((open) => !isSending(open)) ? "choose its well first" : "its design is not shown yet";
    return set({ error: `This result is not recorded: ${why}. Then enter it again.` }, "form");
  }
  submitOrAsk(() => {
    const design = draft.design ? readValues(problem.design, draft.design) : undefined;
    const mayBeLost = problem.failed_runs && problem.observation.length > 1;
    const observation = values && readValues(problem.observation, values, mayBeLost);
    const entry = values ? inWords(problem.observation, observation) : "the run failed";
    return {
      ...putRun(run, { observation, design, note: draft.note === run.note ? undefined : draft.note }),
      run,
      draft: { ...draft, values: values && !atOnce() ? values : {} },
      what: `${run.label}. You had entered: ${entry}`,
      done: `${run.label} is saved: ${entry}, for ${inWords(problem.design, design ?? run.texts)}.`,
    };
  }, set);
}

const putRun = ({ id, version }, body) => ({ method: "PUT", route: `runs/${id}`, body: { version, ...body } });

/** An undo that got no answer is sent again, since the last result may be another one by now. */
export function undo() {
  const unsettled = ownOutbox().find((change) => change.undoes && change.status !== 409);
  if (!unsettled) takeBack(runOf(state.view.last), true);
  else if (unsettled.error) submit(unsettled);
}

export function takeBack(run, last = false) {
  const entry = `${run.label}, ${inWords(state.problem.observation, run.texts)}`;
  const route = `runs/${run.id}?version=${run.version}&last=${last}`;
  const editor = last ? undefined : state.editor;
  submit({ method: "DELETE", route, undoes: run.id, editor, what: `Undoing ${entry}`, done: `Undone: ${entry}.` });
}

export function putBack(run) {
  const { design, observation, texts } = run.undone;
  const entry = `${run.label}, ${inWords(state.problem.observation, texts)}`;
  submit({ ...putRun(run, { design, observation }), run, what: `Putting back ${entry}`, done: `Put back: ${entry}.` });
}

export const goOn = () => submit({ method: "POST", route: "continue", what: "Going on", done: "", replans: true });

export function planAgain() {
  const route = `runs/${state.view.outdated}/replan`;
  submit({ method: "POST", route, what: "Planning again", done: "The plate was planned again.", replans: true });
}

/** By an editor's kind. One that is `stale` has shown what was changed elsewhere, and now replaces that. */
const EDITOR_CHANGES = {
  count: ({ values }) => ({ method: "POST", route: "designs?posterior=false", body: readValues([COUNT], values) }),

  context({ values, old, stale }, confirmed) {
    const given = readValues(state.problem.context, values);
    const body = { old: stale ? state.view.context : old, new: given, confirmed };
    const done = `Saved: ${inWords(state.problem.context, given)}.`;
    return { method: "PATCH", route: "context", body, done, replans: !state.view.stage };
  },

  run({ run, values, first, note, stale }) {
    const { problem } = state;
    const isChanged = ({ name }) => values[name] !== first[name];
    const observation = readValues(problem.observation.filter(isChanged), values);
    const design = readValues(problem.design.filter(isChanged), values);
    const entry = inWords([...problem.observation, ...problem.design], { ...observation, ...design });
    const body = { observation, design, note: note === run.note ? undefined : note };
    return {
      ...putRun((stale && runOf(run.id)) || run, body),
      done: `${run.label} is corrected${entry && `: ${entry}`}.`,
    };
  },
};

/** `confirmed` says that an unusual context is right. */
export function submitEditor(confirmed = false) {
  const { editor } = state;
  if (ownOutbox().some((change) => change.editor === editor)) return;
  const what = `A change of the ${editor.kind}`;
  submitOrAsk(() => ({ done: "", ...EDITOR_CHANGES[editor.kind](editor, confirmed), editor, what }), changeEditor);
}
