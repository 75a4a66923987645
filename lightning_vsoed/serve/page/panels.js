// Draws what is known, the history, the plate for printing, and the list of experiments.

import { saveFile } from "./actions.js";
import { wells } from "./bench.js";
import { figure } from "./charts.js";
import { button, html } from "./dom.js";
import { editorForm } from "./editor.js";
import { fitFigure, verdict } from "./fit.js";
import { editRun, set, state } from "./state.js";

const linkTo = (name) => `#${new URLSearchParams({ name })}`;
const search = (text) => set({ search: text, searchAsked: false });
const folded = (text) => text.trim().normalize().toLowerCase();

export function knowledge() {
  const { figures, view } = state;
  let parts = [];
  if (figures?.error) parts = [html("p", {}, figures.error)];
  else if (figures) {
    parts = [
      figures.verdict && verdict(figures.verdict),
      figures.warnings.map((text) => html("p", { class: "notice" }, text)),
      figures.models.length > 0 && figure({ name: "Which model?", shares: figures.models }),
      html("p", {}, figures.note),
      figures.unknowns.map(figure),
      figures.more > 0 && html("p", {}, `And ${figures.more} more, which vsoed next prints.`),
      figures.fits.map(fitFigure),
    ];
  }
  const stale = figures?.version !== view.version || view.error;
  return html(
    "section",
    { class: "card", id: "knowledge" },
    html("h2", {}, "What is known"),
    html("div", { id: "beliefs", class: stale ? "stale" : undefined }, parts),
  );
}

/** `last(run)` gives the content of a row's last cell. */
function table(id, runs, last) {
  const { design, observation, batch } = state.problem;
  const columns = [...design, ...observation];
  const noted = runs.some((run) => run.note);
  const headings = [
    batch > 1 ? "plate, well" : "#",
    ...columns.map(({ name, unit }) => name + (unit && ` (${unit})`)),
    ...(noted ? ["note"] : []),
  ];
  const row = (run) => {
    const cells = [
      (batch > 1 ? `${run.round}, ${run.well}` : run.number) + (run.check ? " (check)" : ""),
      ...columns.map(({ name }) => run.texts[name]),
      ...(noted ? [run.note] : []),
    ];
    return html(
      "tr",
      { "data-key": run.id },
      cells.map((cell) => html("td", {}, cell)),
      last && html("td", {}, last(run)),
    );
  };
  const head = html(
    "tr",
    {},
    headings.map((text) => html("th", {}, text)),
    last && html("td"),
  );
  return html("table", { id }, html("thead", {}, head), html("tbody", {}, runs.map(row)));
}

export function history() {
  const { view, name, editor } = state;
  const correct = (run) => button("Correct", () => editRun(run), { "aria-label": `Correct ${run.label}` });
  const done = view.runs.filter((run) => run.done).reverse();
  return html(
    "section",
    { class: "card", id: "record" },
    html("h2", {}, "History"),
    editor?.kind === "run" && editorForm(),
    html(
      "div",
      { class: "scroll", tabindex: 0, role: "group", "aria-label": "History" },
      table("history", done, correct),
    ),
    button("Download the CSV", () => saveFile("csv", `${name}.csv`), { id: "download", disabled: !view.version }),
  );
}

export const printedPlate = () => wells().length > 0 && html("section", { id: "printed" }, table("plate", wells()));

function listItem({ name, stage, horizon, error, stopped }) {
  const standing = error ? "cannot be read" : stopped ? `goal reached after ${stage}` : `${stage} of ${horizon} done`;
  const link = { href: linkTo(name), "aria-current": name === state.name ? "page" : undefined };
  return html("li", { "data-key": name }, html("a", link, name, html("small", {}, standing)));
}

/** Enter begins a new experiment only if no listed name holds what was typed. */
export function navigation() {
  const typed = state.search.trim().normalize();
  const fitting = state.listed.filter(({ name }) => folded(name).includes(folded(typed)));
  const exact =
    fitting.find(({ name }) => name === typed) ?? fitting.find(({ name }) => folded(name) === folded(typed));
  const go = (name) => (name === state.name ? search("") : (location.hash = linkTo(name)));
  const onsubmit = (event) => {
    event.preventDefault();
    if (typed && (exact || !fitting.length)) go(exact?.name ?? typed);
    else if (typed) set({ searchAsked: true });
  };
  const isNew = typed && !exact;
  return [
    html("h2", { id: "listed" }, "Experiments"),
    html(
      "form",
      { id: "open", autocomplete: "off", onsubmit },
      html(
        "label",
        {},
        "Find one, or name a new one",
        html("input", {
          id: "name",
          maxlength: 64,
          text: state.search,
          oninput: (event) => search(event.target.value),
        }),
      ),
      html("button", {}, isNew && !fitting.length ? "Begin it" : "Open"),
      html(
        "p",
        { id: "which", role: "status" },
        state.searchAsked && `None is named just "${typed}". Choose one below, or begin a new one.`,
      ),
    ),
    html("ul", { id: "list" }, fitting.map(listItem)),
    isNew && fitting.length > 0 && button(`Begin "${typed}"`, () => go(typed), { id: "begin" }),
  ];
}
