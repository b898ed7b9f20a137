// Cards for sets and fields: who uses each field, what ties it in, and what keeps it out.

function setCard(set, owner) {
  return h(
    `article.card.set.${setTone(set)}`,
    { "data-set": set.id, tabindex: -1 },
    h(
      "header",
      h("h3", h("a.set-link", { href: setAddress(set) }, setBadge(set), setTitle(set))),
      h("div.verdict", guardLabel(set), confidenceLabel(set)),
    ),
    set.fields.map((field) => fieldDetails(field, owner)),
    set.fields.length > 1 && set.ties.length > 0 && tieList(set, owner),
  );
}

const setTitle = (set) =>
  set.fields.length > 1 ? `${set.fields.length} tied fields` : "Single field";

function tieList(set, owner) {
  const widestFirst = [...set.ties].sort((a, b) => b.fields.length - a.fields.length);
  const groups = groupBy(widestFirst, (tie) => tie.fields.map((field) => field.name).join());
  const draw = (ties) => {
    const { fields } = ties[0];
    const usesAll = fields.length > 3 && fields.length === set.fields.length;
    return h(
      "li",
      joined(ties.map((tie) => functionLink(tie.function, owner)), ", "),
      ties.length > 1 ? " use " : " uses ",
      usesAll ? `all ${fields.length} fields` : joined(fields.map(fieldChip), " "),
    );
  };
  return h(
    "div.reasons",
    h("h4", "Why they are tied"),
    shortList(h("ul.plain"), [...groups.values()], draw, 4),
  );
}

/** A field that opens to its accesses. They are drawn then, since most stay closed. */
function fieldDetails(field, owner) {
  const lines = (writes) => field.uses.filter((use) => use.writes === writes).length;
  const counts = [
    lines(true) > 0 && `written on ${counted(lines(true), "line")}`,
    lines(false) > 0 && `read on ${counted(lines(false), "line")}`,
  ];
  const fill = () => {
    if (details.childElementCount === 1) details.append(useTable(field, owner));
  };
  const selectOnOpening = (event) => {
    if (details.open) return;
    event.preventDefault();
    details.open = true;
    location.hash = ownerAddress(owner, { field: field.name });
  };
  const details = h(
    "details.field",
    { "data-field": field.name, ontoggle: fill },
    h(
      "summary",
      { onclick: selectOnOpening },
      h("code", nameWithin(owner, field.name)),
      h("span.quiet", counts.filter(Boolean).join(", ")),
    ),
  );
  return details;
}

const noLock = ({ contended }) =>
  contended
    ? "none"
    : h("span.quiet", { title: "Setting up, or reading the outcome" }, "none needed");

function useTable(field, owner) {
  if (!field.uses.length) return h("p.uses.quiet", "No line was recorded for this field.");
  const draw = (use) =>
    h(
      "tr",
      h("td", use.writes ? h("strong", "Write") : "Read"),
      h("td", functionLink(use.function, owner), " ", placeLink(use.place, owner)),
      h("td", use.locks.length ? h("code", use.locks.join(", ")) : noLock(use)),
      h("td", formatted(use.count)),
    );
  const rows = shortList(h("tbody"), field.uses, draw, 20, (button) =>
    h("tr", h("td", { colspan: 4 }, button)),
  );
  return h("div.uses", h("table", headings("Access", "Where", "Locks held", "Times"), rows));
}

/** A field outside the sets, with the interleavings that keep it out. */
function looseFieldCard(field, owner) {
  const witnesses = [...field.witnesses].sort((a, b) => b.observed - a.observed);
  const draw = (witness) => witnessItem(witness, owner);
  return h(
    `article.card.${fieldTone(field)}`,
    fieldDetails(field, owner),
    witnesses.length > 0 && h("div.reasons", shortList(h("ul.plain"), witnesses, draw, 2)),
  );
}

function witnessItem(witness, owner) {
  const step = (actor, by, place) =>
    h(
      "div.step",
      h("p", actor, " ", functionLink(by, owner), " ", placeLink(place, owner)),
      sourceLine(place),
    );
  const verb = witness.observed ? "writes" : "could write";
  return h(
    "li.witness",
    h("h4", witness.observed ? "Observed interleaving" : "Possible interleaving"),
    step("One thread uses it in", witness.user, witness.used_at),
    step(`Meanwhile another ${verb} it in`, witness.writer, witness.written_at),
  );
}
