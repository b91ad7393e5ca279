// Keeps a page up to date from the server's own HTML, and follows its menus and pagers without loading another.
import { morph } from "./morph.js";

const LIVE_MS = 1500; // while something is under way
const IDLE_MS = 15_000; // a command, a schedule or another tab may have changed things
const main = document.querySelector("main");
let address = location.href; // of what is shown
let latest = 0; // an answer that a newer question has overtaken is dropped
let askedAt = Date.now();

function localise(root) {
  for (const time of root.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
    time.textContent = date.toLocaleString("en-GB", { year, month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" });
  }
}

export async function fetchPage(url, options) {
  const response = await fetch(url, options);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  localise(page);
  return { response, page };
}

// Shows a page that was fetched, as if the browser had gone to its address.
export function show(page, url) {
  latest++;
  address = url;
  history.replaceState(history.state, "", url);
  morph(main, page.querySelector("main"));
  document.dispatchEvent(new Event("updated"));
}

export async function update(url = main.dataset.live || address) {
  const turn = ++latest;
  askedAt = Date.now();
  const { response, page } = await fetchPage(url).catch(() => ({}));
  const hasAnswered = Boolean(page?.querySelector("main")) && response.status < 500;
  document.getElementById("offline").hidden = hasAnswered;
  if (turn !== latest) return;
  if (hasAnswered) show(page, url);
  else main.dataset.live = url; // to try again
}

function visit(url) {
  address = url;
  main.dataset.live &&= url;
  update(url);
}

// An open dialog holds the page still, so that what is confirmed is what was read. So does a menu in use.
function mayRefresh() {
  const isStill = main.hasAttribute("data-still") && !main.dataset.live;
  return !(document.hidden || isStill || document.querySelector("dialog[open], .undecided"));
}

async function poll() {
  if (mayRefresh() && (main.dataset.live || Date.now() - askedAt > IDLE_MS)) await update();
  setTimeout(poll, LIVE_MS);
}

document.addEventListener("visibilitychange", () => mayRefresh() && update());
window.addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

document.addEventListener("click", (event) => {
  const [opener, closer, link] = ["opens", "closes", "in-place"].map((name) => event.target.closest(`[data-${name}]`));
  if (opener) document.getElementById(opener.dataset.opens).showModal();
  if (closer) closer.closest("dialog").close();
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    visit(link.href);
  }
});

// A button in a message leads to a dialog by its id. Back must not open that again.
function openNamedDialog() {
  const dialog = document.getElementById(location.hash.slice(1));
  if (!(dialog instanceof HTMLDialogElement)) return;
  address = location.pathname + location.search;
  history.replaceState(history.state, "", address);
  dialog.showModal();
}
window.addEventListener("hashchange", openNamedDialog);

// Each key changes a closed menu's value, so there the choice is made by Enter or by leaving the menu.
let isInKeystroke = false;

function choose(menu) {
  menu.classList.remove("undecided");
  visit(`${location.pathname}?${new URLSearchParams(new FormData(menu.form))}`);
}

for (const type of ["keydown", "keypress"]) {
  document.addEventListener(type, (event) => {
    isInKeystroke = true;
    setTimeout(() => (isInKeystroke = false));
    if (event.key !== "Enter" || !event.target.matches(".undecided")) return;
    event.preventDefault();
    choose(event.target);
  });
}

document.addEventListener("change", ({ target }) => {
  if (!target.closest("form[data-menus]")) return;
  if (isInKeystroke) target.classList.add("undecided");
  else choose(target);
});

document.addEventListener("focusout", ({ target }) => target.matches(".undecided") && choose(target));

localise(document);
openNamedDialog();
setTimeout(poll, LIVE_MS / 3);
