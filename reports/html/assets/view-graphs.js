// The graphs of aliases and of lock order, each above a table that says the same in words.

function graphPage(title, explanation, ...content) {
  const header = h("header", h("h1", title), h("p.quiet", explanation));
  return { title, element: h("div.page", header, content) };
}

function edgeTable(titles, items, cells) {
  const draw = (item) => h("tr", cells(item).map((cell) => h("td", cell)));
  const rows = shortList(h("tbody"), items, draw, 50, (button) =>
    h("tr", h("td", { colspan: titles.length }, button)),
  );
  return h("div.card.scroll", { tabindex: 0 }, h("table.edges", headings(...titles), rows));
}

const graphKey = (...entries) =>
  h("p.graph-key.quiet", entries.filter(Boolean).map((entry) => h("span", entry)));

function aliasesView() {
  const graph = report.alias_graph;
  if (!graph) return graphPage("Aliases", "No set extends into another object.");
  const href = ({ field }) => ownerAddress(field.owner, { alias: field.name });
  const hasAlarm = (owner) => owner.findings.some((finding) => finding.severity !== "note");
  const figure = graphFigure(graph.drawing, {
    label: "Graph of aliases",
    node(index) {
      const owner = graph.owners[index];
      return { href: ownerAddress(owner), title: owner.name, marked: hasAlarm(owner) };
    },
    edge(index) {
      const alias = report.aliases[index];
      return { href: href(alias), title: alias.field.name, dashed: alias.ambiguous };
    },
  });
  const cells = (alias) => [
    h("a.name", { href: href(alias) }, dotted(shortName(alias.field.name))),
    [ownerLink(alias.target), alias.elements && h("span.quiet", " elements")],
    [alias.ambiguous && [sign("choice"), " One of "], setLinks(alias.sets)],
    confidenceLabel(alias, ""),
  ];
  return graphPage(
    "Aliases",
    "An arrow is a field whose set extends into the object that it holds.",
    figure,
    graphKey(
      report.aliases.some((alias) => alias.elements) && "[…] The elements of a container",
      report.aliases.some((alias) => alias.ambiguous) && "Dashed: several sets match",
      graph.owners.some(hasAlarm) && [sign("alarm"), " Has an error or a warning"],
    ),
    edgeTable(["Field", "Holds", "Extends into", "Confidence"], report.aliases, cells),
  );
}

function locksView() {
  const graph = report.lock_graph;
  if (!graph) return graphPage("Lock order", "No lock was taken while another was held.");
  const { locks, orders, drawn, drawing } = graph;
  const cyclic = new Set(
    orders.filter((order) => order.in_cycle).flatMap((order) => [order.held, order.taken]),
  );
  const figure = graphFigure(drawing, {
    label: "Graph of lock order",
    node(index) {
      const owner = ownerOfName(locks[index]);
      return { href: owner && ownerAddress(owner), title: locks[index], marked: cyclic.has(index) };
    },
    edge(index) {
      const { held, taken, in_cycle: marked, positions: [{ place }] } = orders[drawn[index]];
      const title = `${locks[taken]} is taken while ${locks[held]} is held`;
      return { href: place.file.lines && placeAddress(place), title, marked };
    },
  });
  const lock = (index) => h("code", { title: locks[index] }, dotted(drawing.nodes[index].label));
  const cells = (order) => [
    lock(order.held),
    lock(order.taken),
    shortList(h("ul.plain"), order.positions, (position) => h("li", positionLinks(position)), 2),
    order.in_cycle ? severityLabel("error", "In a cycle") : h("span.quiet", "No"),
  ];
  const findings = openFindings.filter((finding) => finding.kind === "lock-order");
  const hidden = orders.length - drawn.length;
  return graphPage(
    "Lock order",
    "An arrow leads from a lock that was held to one that was taken meanwhile.",
    figure,
    graphKey(
      cyclic.size
        ? [sign("alarm"), " In a cycle, with thick arrows: threads can deadlock"]
        : [sign("good"), " No cycle that can deadlock was found"],
      hidden > 0 && `Only in the table: ${counted(hidden, "arrow")} that longer paths imply`,
    ),
    findings.length > 0 && findingList(findings, 5),
    edgeTable(["Holding", "Takes", "Where", "Cycle"], orders, cells),
  );
}
