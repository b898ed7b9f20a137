// An owner's views: which of them exclude each other, and the locks that would see to it.

const viewAddress = (view, owner) => ownerAddress(owner, { holding: view.name });

const viewLink = (view, owner) => h("a.name", { href: viewAddress(view, owner) }, view.name);

function viewsSection(owner) {
  const hasEdges = owner.views.some((view) => view.incompatible.length > 0);
  return section(
    "Views",
    "Units of work that read and write the same fields share a view.",
    owner.view_graph
      ? incompatibilityGraph(owner)
      : hasEdges && graphKey("Too many edges to draw. Each view lists those that it excludes."),
    h("div.card.held-views", owner.views.map((view) => viewEntry(view, owner))),
  );
}

function incompatibilityGraph(owner) {
  const { views, view_graph: drawing } = owner;
  const figure = graphFigure(drawing, {
    label: "Graph of incompatible views",
    node: (index) => ({ href: viewAddress(views[index], owner), title: views[index].name }),
    edge(index) {
      const { source, target } = drawing.edges[index];
      const other = source === target ? "itself" : views[target].name;
      return { title: `${views[source].name} is incompatible with ${other}`, undirected: true };
    },
  });
  const key = graphKey(
    "Line: incompatible views, and a lock that keeps them apart",
    drawing.edges.some(({ source, target }) => source === target) && "Loop: one thread at a time",
  );
  return [figure, key];
}

function viewEntry(view, owner) {
  const row = (term, content) => [h("dt", term), h("dd", content)];
  const chips = (term, fields) =>
    fields.length > 0 && row(term, h("div.chips", fields.map(fieldChip)));
  const rivals = view.incompatible.map((each) => (each === view ? "itself" : viewLink(each, owner)));
  return h(
    "article.held-view",
    { "data-holding": view.name, tabindex: -1 },
    h("h3.name", view.name),
    h(
      "dl",
      row("Held by", joined(view.functions.map((each) => functionLink(each, owner)), ", ")),
      chips("Reads", view.reads),
      chips("Writes", view.writes),
      row("Excludes", rivals.length ? joined(rivals, ", ") : "nothing"),
    ),
  );
}

function lockPlanSection(owner) {
  const { views, lock_plan: locks } = owner;
  if (!locks.length) return section("Lock plan", "These views need no lock.");
  const head = ({ name, reader }) => [name, " ", h("span.quiet", reader ? "read-write" : "plain")];
  const mode = (view, lock) => {
    if (!lock.views.includes(view)) return null;
    if (lock.reader === view) return h("span.cell", "read");
    return h("span.cell.writes", lock.reader ? "write" : "lock");
  };
  const row = (view) =>
    h(
      "tr",
      h("th", { scope: "row" }, viewLink(view, owner)),
      locks.map((lock) => h("td", mode(view, lock))),
    );
  return section(
    "Lock plan",
    "Locks that would enforce the views, and how each takes them.",
    h(
      "div.card.scroll",
      { tabindex: 0 },
      h("table.matrix.lock-plan", headings("View", ...locks.map(head)), h("tbody", views.map(row))),
    ),
  );
}
