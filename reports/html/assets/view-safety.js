// An audit's verdict on each public class and module, and on the global state.

const SAFETY_SIGNS = { unsafe: "problem", configured: "caution", "not-exercised": "choice" };

function safetyView() {
  const { audit } = report;
  if (!audit) return null;
  const cells = ([name, safety, label, detail, id]) => {
    const finding = findingsById.get(id);
    const field = fieldsByName.get(name);
    const owner = ownersByName.get(name);
    const href = (field && fieldAddress(field)) || (owner && ownerAddress(owner));
    return [
      h(href ? "a.name" : "span.name", { href }, dotted(name)),
      h("span.safety-label", sign(SAFETY_SIGNS[safety] ?? "good"), label),
      [detail, " ", finding && h("a", { href: findingAddress(finding) }, "See the finding.")],
    ];
  };
  const table = ([title, tally, rows]) =>
    section(title, capitalised(tally), rows.length > 0 && edgeTable(["Name", "Verdict", "Why"], rows, cells));
  const unreached = (name) => h("li", h("span.name", dotted(name)));
  const element = h(
    "div.page.safety",
    h("header", h("h1", audit.title), h("p.quiet", audit.coverage)),
    h("p", copyButton(audit.markdown, "Copy as Markdown", () => showMarkdown())),
    audit.tables.map(table),
    audit.unreached.length > 0 &&
      section(
        "Not reached by the tests",
        "No verdict covers what these do.",
        shortList(h("ul.card.plain.names"), audit.unreached, unreached, 12),
      ),
    h("details.aside", h("summary", "As Markdown"), h("pre.card.markdown", audit.markdown)),
  );
  function showMarkdown() {
    const text = element.querySelector(".markdown");
    text.parentElement.open = true;
    text.scrollIntoView();
    return text;
  }
  return { title: "Thread safety", element };
}

function safetySummary() {
  const line = ([title, tally]) => h("li", h("strong", `${title}: `), tally);
  return section(
    h("a", { href: address("safety") }, report.audit.title),
    null,
    h("ul.card.plain.names", report.audit.tables.map(line)),
  );
}
