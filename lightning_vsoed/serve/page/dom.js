// Users' names and labels reach the page only through these functions, and so only as text.

export const $ = (id) => document.getElementById(id);

/** An attribute such as `onclick` is a handler. `text` is what an input should hold. */
function fill(node, { text, ...attributes }, children) {
  node.handlers = {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.handlers[name] = value;
    else if (name.startsWith("aria-") ? value !== undefined : value !== undefined && value !== false)
      node.setAttribute(name, value);
  }
  Object.assign(node, node.handlers, text === undefined ? {} : { value: text });
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const button = (text, onclick, attributes = {}) =>
  html("button", { type: "button", onclick, ...attributes }, text);

const keyOf = (node) => `${node.nodeName} ${node.id || node.dataset?.key || ""}`;

/**
 * Makes the children of `parent` like `children`. A node that is there already, by its id or `data-key`, is changed
 * in place, so that the focus, the caret and the scrolling stay as they are.
 */
export function patch(parent, ...children) {
  const unused = new Map();
  for (const node of parent.childNodes) unused.set(keyOf(node), [...(unused.get(keyOf(node)) ?? []), node]);
  const wanted = present(children).map((child) => {
    const fresh = child instanceof Node ? child : document.createTextNode(child);
    const old = unused.get(keyOf(fresh))?.shift();
    return old ? update(old, fresh) : fresh;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    // To move a node would take its focus, so the others move around it.
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name in old.handlers) old[name] = null;
  Object.assign(old, fresh.handlers, { handlers: fresh.handlers });
  if (old.nodeName === "INPUT" && old.value !== fresh.value) old.value = fresh.value;
  patch(old, [...fresh.childNodes]);
  return old;
}
