// What every page shares: keys, filters, copying a link, and regions that update themselves.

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
  const text = `${button.dataset.copy}\n${location.href}`;
  try {
    await navigator.clipboard.writeText(text);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy link"), 2000);
  } catch {
    // Browsers keep the clipboard from pages served over plain HTTP.
    prompt("Copy this:", text.replace("\n", " "));
  }
});

document.querySelector("[data-back]")?.addEventListener("click", () => history.back());

async function refresh() {
  const response = await fetch(location.href, { redirect: "error" });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (fresh.body.dataset.layout !== document.body.dataset.layout) return location.reload();
  for (const region of document.querySelectorAll("[data-live]")) {
    const replacement = fresh.getElementById(region.id);
    const inUse = !getSelection().isCollapsed && getSelection().containsNode(region, true);
    if (replacement && !inUse && !replacement.isEqualNode(region)) region.replaceWith(replacement);
  }
  document.dispatchEvent(new Event("refreshed"));
}

async function keepFresh(seconds) {
  const warning = document.getElementById("out-of-date");
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    if (document.hidden) continue;
    warning.hidden = await refresh().then(() => true, () => false);
  }
}

if (document.body.dataset.refresh) keepFresh(Number(document.body.dataset.refresh));
