// Text reaches the page only through `textContent`, so no name from the daemon can become markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${type.name} #${id}`);
  return found;
}

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => find(id, HTMLElement);

/**
 * Leaves equal text alone, which keeps a selection and spares a screen reader.
 * @param {string} id
 * @param {string} text
 */
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/**
 * Sets the text of an element that is hidden while it has none.
 * @param {string} id
 * @param {string} text
 */
export function setNote(id, text) {
  setText(id, text);
  byId(id).hidden = !text;
}

/**
 * @param {string} id
 * @param {HTMLElement[]} children
 */
export function setChildren(id, children) {
  const old = byId(id).children;
  const same = old.length === children.length && children.every((child, at) => child.isEqualNode(old[at]));
  if (!same) byId(id).replaceChildren(...children);
}

/** @type {(tag: string, textContent: string, className?: string) => HTMLElement} */
export const make = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });
