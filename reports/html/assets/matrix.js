// Which function reads and writes which field of an owner.

function accessMatrix(owner) {
  const fields = owner.fields.filter((field) => field.uses.length);
  const groups = [...groupBy(fields, (field) => field.set ?? field.role).values()];
  const columns = groups.flat();
  const starts = new Set(groups.map((group) => group[0]));
  const edge = (field) => (starts.has(field) ? ".edge" : "");

  const cell = (row, field) => {
    const [reads, writes] = [row.reads.includes(field), row.writes.includes(field)];
    if (!reads && !writes) return h(`td${edge(field)}`);
    const use = field.uses.find((each) => each.function === row.function && each.writes === writes);
    const verb = [reads && "reads", writes && "writes"].filter(Boolean).join(" and ");
    const title = `${nameWithin(owner, row.function.name)} ${verb} ${field.label}`;
    const link = h(
      `a.cell.${fieldTone(field)}${writes ? ".writes" : ""}`,
      { href: use.place.file.lines && placeAddress(use.place, owner), title },
      reads && "R",
      writes && "W",
    );
    return h(`td${edge(field)}`, link);
  };
  const groupHeading = (group) =>
    h("th.edge", { scope: "colgroup", colspan: group.length }, fieldBadge(group[0]));
  const fieldHeading = (field) =>
    h(
      `th${edge(field)}`,
      { scope: "col" },
      h("a.name", { href: fieldAddress(field) }, field.label),
    );
  const draw = (row) =>
    h(
      "tr",
      h("th", { scope: "row" }, functionLink(row.function, owner)),
      columns.map((field) => cell(row, field)),
    );

  const letters = columns.reduce((sum, field) => sum + field.label.length + 2, 0);
  const table = h(
    `table.matrix${letters > 44 ? ".crowded" : ""}`,
    h(
      "thead",
      h("tr", h("td"), groups.map(groupHeading)),
      h("tr", h("td"), columns.map(fieldHeading)),
    ),
    shortList(h("tbody"), owner.matrix, draw, 40, (button) =>
      h("tr", h("th", button), h("td", { colspan: columns.length })),
    ),
  );
  return h("div.card.scroll", { tabindex: 0, role: "group", "aria-label": "Access matrix" }, table);
}
