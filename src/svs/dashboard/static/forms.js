// Sends forms without leaving the page, so that no mistake, restart or outage loses what was typed.
import { morphChildren } from "./morph.js";
import { fetchPage, show, update } from "./page.js";

const TYPING_MS = 250;
const NO_ANSWER = "The dashboard did not answer. What you entered is kept: try again once it runs.";
let typing;
let latest = 0; // a check that typing or sending has overtaken is dropped

// A restarted dashboard has another token than the one that the page came with.
export async function tokenHeader() {
  const response = await fetch("/form-token");
  return { "X-Form-Token": (await response.json()).token };
}

function fieldsOf(form) {
  const fields = new URLSearchParams(new FormData(form));
  fields.delete("token");
  return fields;
}

function tell(form, ...words) {
  form.querySelector("[data-problem]").replaceChildren(...words);
}

// The answer has the same form with its mistakes marked, or else it is an error page.
function showAnswer(form, page) {
  const fresh = page.getElementById(form.id);
  if (fresh) morphChildren(form, fresh);
  else tell(form, ...(page.getElementById("problem")?.childNodes ?? [NO_ANSWER]));
}

async function check(form) {
  const turn = ++latest;
  const { page } = await fetchPage(`${form.getAttribute("action")}?${fieldsOf(form)}`).catch(() => ({}));
  if (!page || turn !== latest) return;
  tell(form);
  showAnswer(form, page);
}

// Resolves to whether the browser is leaving for another page.
async function send(form) {
  const options = { method: "POST", body: fieldsOf(form), headers: await tokenHeader() };
  const { response, page } = await fetchPage(form.getAttribute("action"), options);
  if (!response.ok) {
    showAnswer(form, page);
    form.querySelector("[aria-invalid=true]")?.focus();
  } else if (!response.redirected) {
    await update();
  } else if (new URL(response.url).pathname === location.pathname) {
    form.closest("dialog")?.close();
    if (page.getElementById(form.id)) showAnswer(form, page);
    form.reset();
    keepDraft(form, null);
    show(page, response.url);
    suggestTimeZone();
  } else {
    location.assign(response.url);
    return true;
  }
  return false;
}

const sending = new WeakSet(); // a second click must not start a second run

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  event.preventDefault();
  if (sending.has(form)) return;
  sending.add(form);
  latest++;
  clearTimeout(typing);
  tell(form);
  const isLeaving = await send(form).catch(() => tell(form, NO_ANSWER));
  if (!isLeaving) sending.delete(form);
});

// A draft lives in the history's entry, so a reload and Back find it, and a new visit does not.
function draftFields(form) {
  return [...form.elements].filter((field) => field.name && field.type !== "hidden" && !field.hasAttribute("data-secret"));
}

function keepDraft(form, fields) {
  history.replaceState({ ...history.state, [form.id]: fields }, "");
}

function restoreDraft(form) {
  const draft = history.state?.[form.id];
  if (!draft) return;
  const fields = new URLSearchParams(draft);
  for (const field of draftFields(form)) {
    if (field.type === "checkbox") field.checked = fields.getAll(field.name).includes(field.value);
    else field.value = fields.get(field.name) ?? field.value;
  }
  if (form.hasAttribute("data-checked")) check(form);
}

document.addEventListener("input", ({ target }) => {
  const form = target.closest("form[data-kept]");
  if (!form) return;
  const filled = draftFields(form).filter((field) => field.type !== "checkbox" || field.checked);
  keepDraft(form, filled.map((field) => [field.name, field.value]));
  if (!form.hasAttribute("data-checked")) return;
  latest++;
  clearTimeout(typing);
  typing = setTimeout(() => check(form), TYPING_MS);
});

// Another profile is another page, which is told what the form holds.
document.addEventListener("click", ({ target }) => {
  const link = target.closest("a[data-profile]");
  if (!link) return;
  const fields = fieldsOf(document.getElementById("search"));
  fields.set("switch_to", link.dataset.profile);
  link.search = fields;
});

function suggestTimeZone() {
  const zone = document.getElementById("timezone");
  if (zone) zone.value ||= Intl.DateTimeFormat().resolvedOptions().timeZone;
}

document.querySelectorAll("form[data-kept]").forEach(restoreDraft);
suggestTimeZone();
document.querySelector("[aria-invalid=true]")?.focus();
