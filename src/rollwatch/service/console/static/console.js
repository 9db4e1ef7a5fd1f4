// What every page shares: keys, filters, copying a link, and keeping itself up to date.

import { morph } from "./morph.js";

document.addEventListener("keydown", (event) => {
  const typing = event.target.closest("input, select, textarea");
  if (typing || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const target = [...document.querySelectorAll("[data-keys]")].find((element) =>
    element.dataset.keys.split(" ").includes(event.key),
  );
  if (!target) return;
  event.preventDefault();
  if (target.matches("input")) target.focus();
  else target.click();
});

document.addEventListener("change", ({ target }) => {
  if (target.matches("form[role=search] select")) target.form.requestSubmit();
});

// Enter in a text field would press the first button, and so label or approve by accident.
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !event.target.matches("form[data-choice] input")) return;
  event.preventDefault();
  event.target.blur();
});

document.addEventListener("click", async ({ target }) => {
  const button = target.closest("[data-copy]");
  if (!button) return;
  try {
    await navigator.clipboard.writeText(location.href);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy link"), 2000);
  } catch {
    // Browsers keep the clipboard from pages served over plain HTTP.
    prompt("Copy this:", location.href);
  }
});

document.querySelector("[data-back]")?.addEventListener("click", () => history.back());

// A second click must not send a form again while the first answer is on its way.
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (form.sending) event.preventDefault();
  form.sending = true;
});
addEventListener("pageshow", () => [...document.forms].forEach((form) => (form.sending = false)));

// A browser may keep a whole page in memory for Back, whatever its headers say.
addEventListener("pageshow", ({ persisted }) => {
  if (!persisted || !document.querySelector("form[action$='/logout']")) return;
  document.body.hidden = true;
  location.reload();
});

// This page answers the login's form. Left in the history, it would let Back send the token again.
const unsent = document.getElementById("unsent");
if (unsent) history.replaceState(null, "", unsent.dataset.from);

// A name that is typed and not yet sent outlasts a move to another page.
const nameFields = () => document.querySelectorAll(".field input[name=name]");
for (const field of nameFields()) {
  field.value = sessionStorage.getItem("rollwatch.name") ?? field.value;
}
document.addEventListener("input", ({ target }) => {
  if (target.name !== "name") return;
  sessionStorage.setItem("rollwatch.name", target.value);
  for (const field of nameFields()) if (field !== target) field.value = target.value;
});

async function refresh() {
  const response = await fetch(location.href, {
    redirect: "error", headers: { "X-Rollwatch-Refresh": "1" }, signal: AbortSignal.timeout(60_000),
  });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  if (!fresh.body.dataset.refresh) delete document.body.dataset.refresh;
  morph(document.querySelector("main"), fresh.querySelector("main"));
  document.dispatchEvent(new Event("refreshed"));
}

async function keepFresh(seconds) {
  const warning = document.getElementById("out-of-date");
  while (document.body.dataset.refresh) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    if (document.hidden) continue;
    warning.hidden = await refresh().then(() => true, () => false);
  }
}

if (document.body.dataset.refresh) keepFresh(Number(document.body.dataset.refresh));
