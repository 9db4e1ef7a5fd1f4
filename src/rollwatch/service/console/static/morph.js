// Makes the page match a fresh copy of it, and touches only what differs. So the selection, the
// focus, half-typed text and the charts stay. Elements are matched by id, or else in order.
// The page's own scripts look after whatever is marked data-keep.

const SET_IN_THE_BROWSER = new Set(["open", "data-highest"]);
const isKept = (node) => node.dataset?.keep !== undefined;

function copyAttributes(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && !SET_IN_THE_BROWSER.has(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

// A form's `id` property is its field of that name, if it has one.
const idOf = (node) => node.getAttribute?.("id");

function update(old, fresh, byId) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (isKept(old) && isKept(fresh) && (old.hasChildNodes() || !fresh.hasChildNodes())) return;
  copyAttributes(old, fresh);
  const spare = [...old.childNodes].filter((node) => !idOf(node));
  const pairs = [...fresh.childNodes].map((node) => {
    const place = idOf(node) ? -1 : spare.findIndex((one) => one.nodeName === node.nodeName);
    const twin = place < 0 ? byId.get(idOf(node)) : spare.splice(place, 1)[0];
    return [twin ?? document.importNode(node, false), node];
  });
  const wanted = new Set(pairs.map(([node]) => node));
  for (const node of [...old.childNodes]) {
    if (!wanted.has(node) && !(isKept(node) && idOf(node))) node.remove();
  }
  // What holds the focus or the selection stays put, and the rest moves around it.
  const inUse = (node) => node.contains(document.activeElement) || node.contains(getSelection().anchorNode);
  let next = old.firstChild;
  for (const [node, model] of pairs) {
    while (next && next !== node && (!wanted.has(next) || (node.parentNode === old && inUse(node)))) {
      next = next.nextSibling;
    }
    if (node === next) next = next.nextSibling;
    else old.insertBefore(node, next);
    update(node, model, byId);
  }
}

export function morph(old, fresh) {
  update(old, fresh, new Map([...old.querySelectorAll("[id]")].map((node) => [idOf(node), node])));
}
