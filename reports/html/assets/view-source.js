// A whole file, with every access marked.

const FIRST_LINES = 2000;

function sourceView({ name }) {
  const file = filesByPath.get(name);
  if (!file) return null;
  const listing = new Listing(file);
  listing.include(1, FIRST_LINES);
  for (const line of file.findings.keys()) listing.includeAround(line);
  listing.draw();
  const owners = report.owners.filter((owner) => owner.place?.file === file);
  const findings = openFindings.filter((finding) => finding.position.place.file === file);
  const facts = file.lines && [
    `${counted(file.lines.length, "line")} as recorded, `,
    `${formatted(file.uses.size)} with shared fields`,
  ];
  const element = h(
    "div.page",
    h("header", h("h1.name", dotted(file.path)), h("p.quiet", facts)),
    shortList(h("ul.plain.names.contents"), owners, (owner) => h("li", ownerLink(owner)), 12),
    findings.length > 0 && h("div.contents", findingList(findings, 2)),
    listing.element,
  );
  const select = (route) => [listing.select(Number(route.line))].filter(Boolean);
  return { title: file.path, element, select };
}
