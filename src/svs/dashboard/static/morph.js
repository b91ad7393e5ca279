// Makes a part of the page look like a fresh copy from the server, without disturbing focus, scrolling or typing.

export function morph(old, fresh) {
  if (!isSameKind(old, fresh)) {
    old.replaceWith(fresh);
  } else if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else if (old.hasAttribute("data-chart")) {
    old.dataset.chart = fresh.dataset.chart; // the rest of it is Plotly's
    old.ariaLabel = fresh.ariaLabel;
  } else if (!old.hasAttribute("data-kept")) {
    morphAttributes(old, fresh);
    morphChildren(old, fresh);
  }
}

// What has `data-kept` belongs to the user or to a script. It stays as it is until that attribute's value changes.
function isSameKind(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return false;
  if (old.nodeType !== Node.ELEMENT_NODE) return true;
  const isSame = (name) => old.getAttribute(name) === fresh.getAttribute(name);
  return isSame("id") && isSame("data-kept") && old.hasAttribute("data-chart") === fresh.hasAttribute("data-chart");
}

function morphAttributes(old, fresh) {
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
}

// A child whose id is in both stays the same element, whatever comes or goes before it. Others pair by position.
export function morphChildren(old, fresh) {
  const ids = (parent) => [...parent.children].map((child) => child.id).filter(Boolean);
  const freshIds = new Set(ids(fresh));
  const shared = new Set(ids(old).filter((id) => freshIds.has(id)));
  const unused = [...old.childNodes];
  for (const node of [...fresh.childNodes]) {
    const place = shared.has(node.id) ? unused.findIndex((one) => one.id === node.id) : -1;
    for (const gone of unused.splice(0, Math.max(place, 0))) gone.remove();
    const isTaken = place < 0 && shared.has(unused[0]?.id);
    if (!unused.length || isTaken) old.insertBefore(node, unused[0] ?? null);
    else morph(unused.shift(), node);
  }
  for (const gone of unused) gone.remove();
}
