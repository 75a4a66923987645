// Draws the form that corrects a result, gives the context, or asks for several designs.

import { submitEditor, takeBack } from "./actions.js";
import { button, html } from "./dom.js";
import { fields } from "./fields.js";
import { changeEditor, closeEditor, state } from "./state.js";
import { COUNT, asEntered } from "./values.js";

function runParts({ run, values, note }, enter) {
  const { observation, design, failed_runs: lost } = state.problem;
  const oninput = (event) => changeEditor({ note: event.target.value });
  return {
    title: `Correct ${run.label}`,
    controls: [
      fields("editor", observation, values, enter, { lost }),
      fields("editor", design, values, enter),
      html("label", { id: "editor-note" }, "Note", html("input", { text: note, maxlength: 1000, oninput })),
    ],
    action: "Save the correction",
    others: button("Remove this result", () => takeBack(run)),
  };
}

function contextParts({ values }, enter) {
  const { problem, view } = state;
  const stored = JSON.stringify(values) === JSON.stringify(asEntered(problem.context, view.context ?? {}));
  const doubted = view.needs_context && view.warnings.length > 0;
  return {
    title: "What is known beforehand",
    controls: fields("editor", problem.context, values, enter),
    action: view.needs_context && !doubted ? "Begin" : "Correct it",
    others: doubted && stored && button("It is right: go on", () => submitEditor(true)),
  };
}

const countParts = ({ values }, enter) => ({
  title: "Run several at once",
  controls: fields("editor", [COUNT], values, enter),
  action: "Plan them",
});

export function editorForm() {
  const { editor, view } = state;
  const enter = (name, value) => changeEditor({ values: { ...state.editor.values, [name]: value } });
  const { title, controls, action, others } = { run: runParts, context: contextParts, count: countParts }[editor.kind](
    editor,
    enter,
  );
  const onsubmit = (event) => {
    event.preventDefault();
    submitEditor();
  };
  const onkeydown = (event) => {
    if (event.key === "Escape" && !view.needs_context) closeEditor();
  };
  return html(
    "form",
    { id: "editor", autocomplete: "off", onsubmit, onkeydown },
    html("b", {}, title),
    controls,
    html("p", { class: "error", role: "alert" }, editor.error),
    html(
      "div",
      { class: "actions" },
      html("button", { class: "primary" }, action),
      others,
      !view.needs_context && button("Cancel", closeEditor),
    ),
  );
}
