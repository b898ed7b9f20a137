// An audit's verdict on each public class and module, and on the global state.

const SAFETY_SIGNS = { unsafe: "problem", configured: "caution", "racy-cache": "caution", "not-exercised": "choice" };

function safetyView() {
  const { audit } = report;
  if (!audit) return null;
  const link = ([name, shown]) => {
    const field = fieldsByName.get(name);
    const owner = ownersByName.get(name);
    const href = (field && fieldAddress(field)) || (owner && ownerAddress(owner));
    return h("li", h(href ? "a.name" : "span.name", { href }, dotted(shown)));
  };
  const cells = ([names, safety, label, detail, id]) => {
    const finding = findingsById.get(id);
    return [
      shortList(h("ul.plain"), names, link, 5),
      h("span.safety-label", sign(SAFETY_SIGNS[safety] ?? "good"), label),
      [detail, " ", finding && h("a", { href: findingAddress(finding) }, "See the finding.")],
    ];
  };
  const table = ([title, tally, rows]) =>
    section(title, capitalised(tally), rows.length > 0 && edgeTable(["Name", "Verdict", "Why"], rows, cells));
  const unreached = (name) => h("li", h("span.name", dotted(name)));
  const markdown = audit.markdown.join("\n");
  const element = h(
    "div.page.safety",
    h("header", h("h1", audit.title), h("p.quiet", audit.coverage)),
    safetyAdvice(),
    h("p", copyButton(markdown, "Copy as Markdown", () => showMarkdown())),
    audit.tables.map(table),
    audit.unreached.length > 0 &&
      section(
        "Not reached by the tests",
        "No verdict covers what these do.",
        shortList(h("ul.card.plain.names"), audit.unreached, unreached, 12),
      ),
    h("details.aside", h("summary", "As Markdown"), h("pre.card.markdown", markdown)),
  );
  function showMarkdown() {
    const text = element.querySelector(".markdown");
    text.parentElement.open = true;
    text.scrollIntoView();
    return text;
  }
  return { title: "Thread safety", element };
}

function safetyAdvice() {
  return h("ul.card.safety-advice", report.audit.summary.map((sentence) => h("li", sentence)));
}

function safetySummary() {
  return section(h("a", { href: address("safety") }, report.audit.title), null, safetyAdvice());
}
