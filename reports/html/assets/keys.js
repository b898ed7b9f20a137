// Keyboard shortcuts, and the help that lists them.

function setUpKeys(sidebar) {
  const search = new Search();
  const help = document.getElementById("help");
  const go = (view) => () => (location.hash = address(view));
  const shortcuts = [
    ["/", "Search", () => search.open()],
    ["j", "Next finding", () => stepFinding(1)],
    ["k", "Previous finding", () => stepFinding(-1)],
    ["]", "Next page of the sidebar", () => sidebar.step(1)],
    ["[", "Previous page of the sidebar", () => sidebar.step(-1)],
    ["o", "Overview", go("overview")],
    ["f", "Findings", go("findings")],
    ["a", "Aliases", go("aliases")],
    ["l", "Lock order", go("locks")],
    ["t", "Light or dark theme", () => document.getElementById("theme").click()],
    ["?", "This help", () => help.showModal()],
    ["Escape", "Close", () => sidebar.close()],
  ];
  const rows = shortcuts.flatMap(([key, text]) => [h("dt", h("kbd", key)), h("dd", text)]);
  help.querySelector("dl").append(...rows);
  help.querySelector("button").addEventListener("click", () => help.close());
  document.getElementById("open-help").addEventListener("click", () => help.showModal());
  document.getElementById("open-search").addEventListener("click", () => search.open());
  for (const dialog of document.querySelectorAll("dialog")) {
    // Its content fills it, so only a click on the backdrop has the dialog as its target.
    dialog.addEventListener("click", ({ target }) => target === dialog && dialog.close());
  }
  addEventListener("keydown", (event) => {
    const isChord = event.metaKey || event.ctrlKey || event.altKey;
    // Many layouts need AltGr or Option to type a bracket.
    const isSymbol = event.getModifierState("AltGraph") || (event.altKey && /\W/.test(event.key));
    const isTyping = event.target.matches?.("input, textarea, select");
    const action = shortcuts.find(([key]) => key === event.key)?.[2];
    if (!action || (isChord && !isSymbol) || isTyping) return;
    if (document.querySelector("dialog[open]")) return;
    event.preventDefault();
    action();
  });
}

function stepFinding(distance) {
  const index = openFindings.indexOf(findingsById.get(currentRoute().name));
  const finding = openFindings[index < 0 ? 0 : index + distance];
  if (finding) location.hash = findingAddress(finding);
}
