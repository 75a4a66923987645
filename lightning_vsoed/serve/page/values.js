// From what was typed or pressed to the values that are sent.

const MOST_BUTTONS = 12;

/** The field for the number of designs to hand out. */
export const COUNT = { name: "count", hint: "how many experiments to have under way", options: [], low: 1 };

export const hasButtons = (column) => column.options.length > 0 && column.options.length <= MOST_BUTTONS;

/** A value that cannot be sent. `column` is the name of its field. */
export class Unclear extends Error {
  constructor(column, message) {
    super(message);
    this.column = column;
  }
}

/** A decimal comma becomes a point, unless it may separate thousands. Anything else is for the server to judge. */
function plainNumber(name, typed) {
  const text = typed
    .replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize("NFKC"))
    .replace(/\p{Cf}|^'/gu, "")
    .replace(/[\u2010-\u2013\u2212]/g, "-")
    .trim();
  if (/^[<>=≤≥\s]*[+-]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Unclear(
      name,
      `${name} is ${text}. Write it as ${text.replace(",", ".")} or as ${text.replace(",", "")}.`,
    );
  }
  return /^[<>=≤≥\s]*[+-]?\d*,\d+(e[+-]?\d+)?$/i.test(text) ? text.replace(",", ".") : text;
}

/** `entered` holds, by name, the text of each box and the value of each pressed button. */
export function readValues(columns, entered, mayBeLost = false) {
  const read = (column) => {
    const { name, options } = column;
    if (hasButtons(column)) {
      if (entered[name] === undefined) throw new Unclear(name, `Choose ${name}.`);
      return entered[name];
    }
    const typed = String(entered[name] ?? "").trim();
    if (!typed) throw new Unclear(name, `Enter ${name}${mayBeLost ? ", or NA if that reading was lost" : ""}.`);
    return options.length ? typed : plainNumber(name, typed);
  };
  return Object.fromEntries(columns.map((column) => [column.name, read(column)]));
}

/** What the fields of `columns` hold when they show these values, whose `texts` the server gave. */
export function asEntered(columns, values, texts = {}) {
  const entry = (column) => {
    const value = values[column.name];
    if (hasButtons(column)) return value;
    return value === null ? "NA" : String(texts[column.name] ?? value ?? "");
  };
  return Object.fromEntries(columns.map((column) => [column.name, entry(column)]));
}

/** Such as "dose 1.5 mg, nausea yes". */
export function inWords(columns, values) {
  const words = ({ name, unit, options }) => {
    const value = values[name] === null ? "lost" : values[name];
    const text = options.find((option) => option.value === value)?.text ?? value;
    return `${name} ${text}${unit && text !== "lost" ? ` ${unit}` : ""}`;
  };
  return columns
    .filter(({ name }) => values[name] !== undefined && values[name] !== "")
    .map(words)
    .join(", ");
}
