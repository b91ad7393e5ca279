// Keeps a page up to date from the server's own HTML, without disturbing focus, scrolling or typing.
"use strict";

const POLL_MS = 1500;
const TYPING_MS = 250;
const main = document.querySelector("main");
let latest = 0; // an answer that a newer question has overtaken is dropped

function morph(old, fresh) {
  const isElement = old.nodeType === Node.ELEMENT_NODE;
  const differs = (name) => isElement && old.getAttribute(name) !== fresh.getAttribute(name);
  if (old.nodeName !== fresh.nodeName || differs("id") || (isElement && isPlot(old) !== isPlot(fresh))) {
    old.replaceWith(fresh);
  } else if (!isElement) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else if (isPlot(old)) {
    old.dataset.chart = fresh.dataset.chart; // the rest of it is Plotly's
    old.ariaLabel = fresh.ariaLabel;
  } else {
    for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
      if (!differs(name)) continue;
      if (fresh.hasAttribute(name)) old.setAttribute(name, fresh.getAttribute(name));
      else if (name !== "open") old.removeAttribute(name);
    }
    const [olds, news] = [[...old.childNodes], [...fresh.childNodes]];
    news.forEach((node, index) => (olds[index] ? morph(olds[index], node) : old.append(node)));
    olds.slice(news.length).forEach((node) => node.remove());
  }
}

function isPlot(element) {
  return element.hasAttribute("data-chart");
}

function localise(root) {
  for (const time of root.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
    time.textContent = date.toLocaleString("en-GB", { year, month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" });
  }
}

async function fetchPage(address, options) {
  const response = await fetch(address, options);
  return { response, page: new DOMParser().parseFromString(await response.text(), "text/html") };
}

async function update(address) {
  const turn = ++latest;
  const { response, page } = await fetchPage(address).catch(() => ({}));
  document.getElementById("offline").hidden = Boolean(response?.ok);
  if (!response?.ok || turn !== latest) return;
  localise(page);
  morph(main, page.querySelector("main"));
  document.dispatchEvent(new Event("updated"));
}

async function poll() {
  if (main.dataset.live && !document.hidden) await update(main.dataset.live);
  setTimeout(poll, POLL_MS);
}

document.addEventListener("click", (event) => {
  const [opener, closer, link] = ["opens", "closes", "in-place"].map((name) => event.target.closest(`[data-${name}]`));
  if (opener) document.getElementById(opener.dataset.opens).showModal();
  if (closer) closer.closest("dialog").close();
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    history.replaceState(null, "", link.href);
    main.dataset.live &&= link.href;
    update(link.href);
  }
});

document.addEventListener("change", ({ target }) => target.closest("form[data-submits]")?.submit());

let typing;
document.addEventListener("input", ({ target }) => {
  const form = target.closest("form[data-checked]");
  if (!form) return;
  const fields = new URLSearchParams(new FormData(form));
  fields.delete("token");
  latest++;
  clearTimeout(typing);
  typing = setTimeout(() => update(`${form.getAttribute("action")}?${fields}`), TYPING_MS);
});

// A second click must not start a second run.
let sent = false;
document.addEventListener("submit", (event) => {
  if (sent) event.preventDefault();
  sent = true;
  setTimeout(() => (sent = false), 10_000);
});
window.addEventListener("pageshow", () => (sent = false));

const zone = document.getElementById("timezone");
if (zone) zone.value ||= Intl.DateTimeFormat().resolvedOptions().timeZone;
document.querySelector("[aria-invalid=true]")?.focus();
localise(document);
setTimeout(poll, POLL_MS / 3);
