// The control for one column: a box to type in, or a button for each option.

import { button, html } from "./dom.js";
import { hasButtons } from "./values.js";

const caption = ({ name, unit, hint }) => [name, unit && ` (${unit})`, " ", html("small", {}, hint)];

function textField(column, { group, value, enter }) {
  const list = column.options.length ? `options-${group}-${encodeURIComponent(column.name)}` : undefined;
  // A decimal keypad has no minus sign on some tablets.
  const inputmode = !list && column.low !== null && column.low >= 0 ? "decimal" : undefined;
  const oninput = (event) => enter(event.target.value);
  return html(
    "label",
    { "data-key": column.name },
    caption(column),
    html("input", { name: column.name, text: value ?? "", list, inputmode, enterkeyhint: "done", oninput }),
    list &&
      html(
        "datalist",
        { id: list },
        column.options.map(({ text }) => html("option", { value: text })),
      ),
  );
}

/** Each option's key is its first character, or where two share one, its number. */
function keysOf(options) {
  const initials = options.map(({ text }) => text.slice(0, 1).toLowerCase());
  if (new Set(initials).size === options.length && initials.every((key) => /[a-z0-9]/.test(key))) return initials;
  const numbered = options.every(({ text }) => Number.isNaN(Number(text))); // or key 1 might mean the value 10
  return options.map((_, i) => (numbered && i < 9 ? `${i + 1}` : ""));
}

function buttonField(column, { value, enter, lost, resting }) {
  const options = lost ? [...column.options, { text: "lost", value: null }] : column.options;
  const keys = keysOf(options);
  const buttons = options.map((option, i) => {
    const press = (event) => {
      // The group takes the focus, so that Enter or Space does not press this button again.
      event.currentTarget.closest("fieldset").focus();
      enter(option.value);
    };
    const attributes = {
      "aria-pressed": option.value === value,
      "aria-disabled": resting,
      "aria-keyshortcuts": keys[i],
    };
    return button([option.text, keys[i] && html("kbd", { "aria-hidden": true }, keys[i])], press, attributes);
  });
  const onkeydown = (event) => {
    if (event.key === "Enter" && event.target === event.currentTarget && resting === undefined)
      event.target.form.requestSubmit();
    if (event.key === " " && event.target === event.currentTarget) event.preventDefault();
  };
  return html(
    "fieldset",
    { name: column.name, "data-key": column.name, tabindex: 0, onkeydown },
    html("legend", {}, caption(column)),
    html("div", { class: "options" }, buttons),
  );
}

/**
 * The controls for `columns`, holding `entered`. `enter(name, value)` is called at each change. With `lost`, a
 * reading may be missing. `resting` is given for buttons that record at one press, and says whether they rest.
 */
export const fields = (group, columns, entered, enter, { lost, resting } = {}) =>
  columns.map((column) =>
    (hasButtons(column) ? buttonField : textField)(column, {
      group,
      lost,
      resting,
      value: entered[column.name],
      enter: (value) => enter(column.name, value),
    }),
  );
