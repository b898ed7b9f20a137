// One class, module or closure: its annotations beside its source.

const MOST_DEFINITION_LINES = 1500;
const SELECTABLE = "[data-set], [data-field], [data-alias], [data-holding]";

function ownerView({ name }) {
  const owner = ownersByName.get(name);
  if (!owner) return null;
  const listings = ownerListings(owner);
  const details = h(
    "div.owner-details",
    { tabindex: -1 },
    ownerHeader(owner),
    ownerSections(owner),
  );
  const source = h(
    "section.owner-source",
    { "aria-label": "Source" },
    [...listings.values()].map((listing) => listing.element),
    !listings.size && h("p.missing", "No source was recorded for this."),
  );

  function selectLine(route, fields) {
    const first = fields[0]?.uses[0]?.place;
    const file = filesByPath.get(route.file) ?? first?.file;
    const line = route.file ? Number(route.line) : first?.line;
    if (file && !listings.has(file)) {
      listings.set(file, new Listing(file, owner));
      listings.get(file).draw();
      source.append(listings.get(file).element);
    }
    const rows = [...listings.values()].map((listing) =>
      listing.select(listing.file === file ? line : null, fields),
    );
    return rows.find(Boolean);
  }

  function selectCard(route) {
    let selected = null;
    for (const card of details.querySelectorAll(SELECTABLE)) {
      const matches = Object.entries(card.dataset).some(([key, value]) => route[key] === value);
      card.classList.toggle("selected", matches);
      if (matches) selected = card;
    }
    if (!selected?.matches("details")) return selected;
    selected.open = true;
    return selected.querySelector("summary");
  }

  /** A long class can begin with pages of code that touch nothing shared. */
  function skipToSharedState() {
    const first = source.querySelector(".flagged") ?? source.querySelector(".mark[data-tag]");
    const depth = first?.getBoundingClientRect().top - source.getBoundingClientRect().top;
    if (depth > source.clientHeight) source.scrollTop = depth - source.clientHeight / 3;
  }

  function select(route) {
    const isSelected = ({ name, set }) =>
      name === (route.field ?? route.alias) || (set && set.id === route.set);
    const row = selectLine(route, owner.fields.filter(isSelected));
    if (!row && !source.scrollTop) skipToSharedState();
    const card = selectCard(route);
    // Where the panes are stacked, only one of the two can be in sight.
    const isStacked = source.offsetLeft === details.offsetLeft;
    return (isStacked ? [card ?? row] : [row, card]).filter(Boolean);
  }

  return { title: owner.name, element: h("div.owner", details, source), select };
}

/** The owner's definition, and the lines elsewhere that use its fields, file by file. */
function ownerListings(owner) {
  const listings = new Map();
  const listingOf = (file) => {
    if (!listings.has(file)) listings.set(file, new Listing(file, owner));
    return listings.get(file);
  };
  if (owner.extent) {
    const { file, first, last } = owner.extent;
    listingOf(file).include(first, Math.min(last, first + MOST_DEFINITION_LINES));
  }
  const places = [
    !owner.extent && owner.place,
    ...owner.findings.flatMap(findingPlaces),
    ...owner.units.map((unit) => unit.function.place),
    ...owner.guards.map((guard) => guard.place),
    ...owner.fields.flatMap((field) => [
      ...field.uses.map((use) => use.place),
      ...field.witnesses.flatMap((witness) => [witness.used_at, witness.written_at]),
    ]),
  ];
  const isInside = ({ file, line }) =>
    file === owner.extent?.file && line >= owner.extent.first && line <= owner.extent.last;
  for (const place of places.filter(Boolean)) {
    listingOf(place.file).includeAround(place.line, isInside(place) ? 0 : CONTEXT_LINES);
  }
  for (const listing of listings.values()) listing.draw();
  return listings;
}

const ownerHeader = (owner) =>
  h(
    "header",
    h("h1.name", dotted(owner.name)),
    h("p.quiet", KINDS[owner.kind], owner.place && [" in ", placeLink(owner.place, owner)]),
  );

function ownerSections(owner) {
  const withRole = (role) => owner.fields.filter((field) => field.role === role);
  const cards = (title, explanation, items, draw) =>
    items.length > 0 && section(title, explanation, items.map((item) => draw(item, owner)));
  const oneCard = (title, explanation, items, draw) =>
    items.length > 0 &&
    section(title, explanation, h("div.card", items.map((item) => draw(item, owner))));
  const incoming = owner.aliased_by.filter((alias) => alias.field.owner !== owner);
  const unreached = (each) => h("li", functionLink(each, owner));
  return [
    owner.findings.length > 0 && section("Findings", null, findingList(owner.findings, 4)),
    suppressedList(owner.suppressed),
    cards("Atomic sets", "The fields of a set must change together.", owner.sets, setCard) ||
      section("Atomic sets", "None was found here."),
    cards("Aliases", "A set extends into the object that a field holds.", owner.aliases, aliasCard),
    cards("Aliased from", "Other sets extend into these objects.", incoming, aliasCard),
    cards(
      "Units of work",
      owner.kind === "store"
        ? "No other request may change a set while one of these functions uses it."
        : "These functions must also run atomically for a set of an argument.",
      owner.units,
      unitCard,
    ),
    cards(
      "Method guards",
      "A guarded method blocks until its condition holds.",
      owner.guards,
      guardCard,
    ),
    cards(
      "Non-atomic fields",
      "In no set, because another thread writes them while they are in use.",
      withRole("non-atomic"),
      looseFieldCard,
    ),
    owner.matrix.length > 0 &&
      section("Reads and writes", "Each R or W leads to its line.", accessMatrix(owner)),
    owner.views.length > 0 && [viewsSection(owner), lockPlanSection(owner)],
    owner.suggestions.length > 0 &&
      section("Suggested annotations", "Each goes above its definition.", annotationCard(owner)),
    oneCard("Constants", "Never written after construction.", withRole("constant"), fieldDetails),
    oneCard("Other fields", "Shared, but in no set.", withRole("other"), fieldDetails),
    owner.single_threaded.length > 0 &&
      section(
        "Reached by one thread at most",
        "The recording says little about these. Call them from several threads to learn more.",
        shortList(h("ul.card.plain.names"), owner.single_threaded, unreached, 12),
      ),
  ];
}
