// Every finding, with filters. The address holds them, so a filtered list can be linked to.

function findingsView() {
  const choice = (name, label, options) =>
    h(
      "label",
      label,
      h(
        "select",
        { name },
        h("option", { value: "" }, "Any"),
        options.map(([value, text]) => h("option", { value }, text)),
      ),
    );
  const kinds = new Map(report.findings.map((finding) => [finding.kind, finding.title]));
  const filters = h(
    "div.filters",
    { role: "search", oninput: onInput },
    h("label", "Text", h("input", { name: "text", type: "search", placeholder: "Field, file…" })),
    choice("severity", "Severity", SEVERITIES.map((each) => [each, capitalised(each)])),
    choice("kind", "Kind", [...kinds]),
    choice("observed", "Evidence", [["yes", "Observed"], ["no", "Predicted"]]),
  );
  const controls = [...filters.querySelectorAll("[name]")];
  const values = () => Object.fromEntries(controls.map(({ name, value }) => [name, value]));
  const status = h("p.quiet", { role: "status" });
  const results = h("div");

  function draw() {
    const { text, severity, kind, observed } = values();
    const words = searchWords(text);
    const matching = report.findings.filter(
      (finding) =>
        (!severity || finding.severity === severity) &&
        (!kind || finding.kind === kind) &&
        (!observed || finding.observed === (observed === "yes")) &&
        hasWords(findingText(finding), words),
    );
    const open = matching.filter((finding) => !finding.suppressed);
    const total = counted(openFindings.length, "finding");
    const reset = h("a", { href: address("findings") }, "Clear the filters.");
    const none = openFindings.length ? h("p.card.missing", "None matches. ", reset) : noFindings();
    status.textContent = open.length < openFindings.length ? `${open.length} of ${total}` : total;
    results.replaceChildren(
      open.length ? findingList(open, 100) : none,
      suppressedList(matching.filter((finding) => finding.suppressed)) || "",
    );
  }

  function onInput() {
    history.replaceState(null, "", address("findings", values()));
    draw();
  }

  function select(route) {
    for (const control of controls) control.value = route[control.name] ?? "";
    draw();
    return [];
  }

  const header = h("header", h("h1", "Findings"), status);
  const element = h("div.page", header, report.findings.length > 0 && filters, results);
  return { title: "Findings", element, select };
}

function noFindings() {
  const [level, text] = report.seeks_findings
    ? ["good", "Nothing to fix was found in the code that ran."]
    : ["remark", "The paper's rules look for no findings. Analyze with `--rules evidence`."];
  return h("p.card.all-clear", sign(level), h("span", prose(text)));
}
