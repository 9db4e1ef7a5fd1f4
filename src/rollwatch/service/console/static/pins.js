// Moves a service's charts between the key metrics and the rest. The browser remembers the choice.

const pinned = document.getElementById("pinned");
const others = document.getElementById("others");
const storeKey = `rollwatch.pins.${pinned.dataset.service}`;
const choices = new Map(JSON.parse(localStorage.getItem(storeKey) ?? "[]"));

function place(chart, pin) {
  if (pin) pinned.append(chart);
  else others.prepend(chart);
  chart.querySelector("[data-pin]").textContent = pin ? "Unpin" : "Pin";
}

for (const button of document.querySelectorAll("[data-pin]")) {
  const chart = button.closest("figure");
  const metric = button.dataset.pin;
  if (choices.has(metric) && choices.get(metric) !== pinned.contains(chart)) place(chart, choices.get(metric));
  button.addEventListener("click", () => {
    choices.set(metric, !pinned.contains(chart));
    localStorage.setItem(storeKey, JSON.stringify([...choices]));
    place(chart, choices.get(metric));
  });
}
