// Draws the state whenever it changes, and passes on the keyboard, the address and the time.

import { open, refresh, unlock } from "./actions.js";
import { bench, errors } from "./bench.js";
import { $, html, patch } from "./dom.js";
import { history, knowledge, navigation, printedPlate } from "./panels.js";
import { set, state, subscribe } from "./state.js";

const POLL_MS = 3000;

function unlockForm() {
  const onsubmit = (event) => {
    event.preventDefault();
    unlock();
  };
  const input = html("input", {
    id: "token",
    type: "password",
    text: state.token,
    oninput: (event) => set({ token: event.target.value }),
  });
  return html(
    "form",
    { id: "unlock", class: "card", autocomplete: "off", onsubmit },
    html("label", {}, "This server needs its token", input),
    html("button", { class: "primary" }, "Unlock"),
  );
}

function welcome() {
  const text = state.name
    ? "Opening…"
    : "Name a subject, a sample or a plate under “Experiments”, or open one from the list.";
  return html(
    "section",
    { id: "welcome", class: "card" },
    html("h2", {}, state.name ?? "Begin"),
    html("p", {}, text),
    errors(),
  );
}

function draw(focus) {
  const { name, problem, view, offline, locked } = state;
  document.title = name ? `${name} - vsoed` : "vsoed";
  patch($("header"), html("h1", { id: "title" }, name ?? "vsoed"), html("p", { id: "advisor" }, problem?.title));
  patch(
    $("main"),
    html("p", { id: "offline", class: "error", role: "alert" }, offline),
    locked && unlockForm(),
    view ? [html("div", { id: "experiment" }, bench(), knowledge(), history()), printedPlate()] : !locked && welcome(),
  );
  patch($("nav"), navigation());
  if (focus) moveFocus(focus);
}

/** A group of buttons takes the focus as a whole. A button never gets it, since Enter or Space would press it. */
const firstControl = (...ids) => ids.map((id) => $(id)?.querySelector("input, fieldset")).find(Boolean);

/** `wanted` names a place or a column. "if idle" is for an answer that the user waits for, and takes the focus from nothing. */
function moveFocus(wanted) {
  const active = document.activeElement;
  if (wanted === "if idle" && active !== document.body && !(state.locked && active.id === "name")) return;
  if (wanted === "restored" && active !== document.body && !$("result")?.contains(active)) return;
  if (wanted === "away") return active.blur();
  const targets = {
    search: $("name"),
    instead: firstControl("instead"),
    editor: firstControl("editor"),
    form: firstControl("readings"),
    restored: firstControl("readings"),
    "if idle": firstControl("unlock", "editor", "readings") ?? (state.name ? null : $("name")),
  };
  const form = active.closest("form") ?? $("result");
  const target = wanted.column
    ? (form?.elements.namedItem(wanted.column) ?? firstControl("readings"))
    : targets[wanted];
  if (!target) return wanted === "form" && !$("editor")?.contains(active) && active.blur();
  target.focus();
  if (wanted !== "form") target.select?.();
  const well = $("wells")?.querySelector('[aria-pressed="true"]');
  if (well && !well.matches(":hover")) $("wells").scrollTop = well.offsetTop - well.offsetHeight;
}

/** An option's key works wherever no text is typed: for the group in focus, or else the first that is unanswered. */
function pressKey(event) {
  if (event.repeat && event.key === "Enter") event.preventDefault(); // a held key is one answer
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input")) return;
  const groups = event.target.closest("#editor") ? [] : [...document.querySelectorAll("#readings fieldset")];
  const group =
    event.target.closest("fieldset") ?? groups.find((own) => !own.querySelector('[aria-pressed="true"]')) ?? groups[0];
  group?.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key.toLowerCase())}"]`)?.click();
}

/** A resting button ignores the pointer, and what is no option ignores the keyboard too. */
function ignoreResting(event) {
  const resting = event.target.closest('[aria-disabled="true"]');
  if (resting && (event.detail > 0 || !resting.closest("fieldset"))) event.stopPropagation();
}

async function poll() {
  if (!document.hidden && !state.locked) await refresh().catch(reportError);
  setTimeout(poll, POLL_MS);
}

const openAddress = () => open(new URLSearchParams(location.hash.slice(1)).get("name") || null);

subscribe(draw);
addEventListener("keydown", pressKey);
addEventListener("click", ignoreResting, true);
addEventListener("hashchange", openAddress);
addEventListener("beforeunload", (event) => state.outbox.some((change) => !change.answered) && event.preventDefault());
document.addEventListener("visibilitychange", () => !document.hidden && refresh());
await openAddress();
setTimeout(poll, POLL_MS);
