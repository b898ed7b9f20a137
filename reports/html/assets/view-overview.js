// The first page: what to fix, what is shared, what guards it, and how far to trust that.

function overviewView() {
  const choices = report.aliases.filter((alias) => alias.ambiguous);
  const owners = rankedOwners.filter((owner) => owner.fields.length || owner.findings.length);
  const guards = rankedOwners.flatMap((owner) => owner.guards.map((guard) => [guard, owner]));
  const element = h(
    "div.page.overview",
    h("header", h("h1", report.headline), h("p.quiet", report.about.join(" · "))),
    report.banner && h("p.banner", sign("problem"), report.banner),
    h(
      "div.columns",
      h(
        "div",
        report.things_to_try.length > 0 && thingsToTry(),
        (owners.length > 0 || report.findings.length > 0) && firstFindings(),
        report.audit && safetySummary(),
        owners.length > 0 && sharedState(owners),
        choices.length > 0 && openChoices(choices),
        guards.length > 0 && guardList(guards),
      ),
      h("div", trustNotes(), owners.length > 0 && legend()),
    ),
  );
  return { title: "Overview", element };
}

function firstFindings() {
  const filterLink = (label, rank) =>
    label && h("a", { href: address("findings", { severity: SEVERITIES[rank] }) }, label);
  return h(
    "section",
    h(
      "div.section-head",
      h("h2", openFindings.length ? "What to fix first" : "Findings"),
      h("div.tally", findingTally(openFindings).map(filterLink)),
    ),
    openFindings.length ? findingList(openFindings, 3) : noFindings(),
    suppressedList(report.findings.filter((finding) => finding.suppressed)),
  );
}

const figure = ([number, label]) => h("li", h("strong", formatted(number)), " ", label);

const thingsToTry = () =>
  section(
    "What to try",
    "Sets come from objects that several threads use in traced code.",
    h("ol.card.tries", report.things_to_try.map((text) => h("li", prose(text)))),
  );

function openChoices(aliases) {
  const draw = ({ field, target, sets }) =>
    h(
      "li",
      sign("choice"),
      h(
        "div",
        h("a.name", { href: ownerAddress(field.owner, { alias: field.name }) }, dotted(field.name)),
        ` matches ${sets.length} sets of `,
        h("code", dotted(target.name)),
      ),
    );
  return section(
    "Aliases for you to decide",
    "Ignore the alias, pick one set, or merge the sets.",
    shortList(h("ul.card.plain.notes"), aliases, draw, 4),
  );
}

function sharedState(owners) {
  const list = (items) => shortList(h("div"), items, ownerSummary, 25, (button) => h("p", button));
  const groups = groupBy(owners, isCalm);
  const calm = groups.get(true) ?? [];
  return section(
    "What is shared",
    "The riskiest first: by findings, then by sets that no single lock guards.",
    h("ul.plain.figures", report.figures.map(figure)),
    list(groups.get(false) ?? []),
    calm.length > 0 &&
      h(
        "details.aside",
        { open: !groups.has(false) },
        h("summary", `${formatted(calm.length)} with no set and no finding`),
        list(calm),
      ),
  );
}

function ownerSummary(owner) {
  const chips = (fields) => shortList(h("div.chips"), fields, fieldChip, 12, (button) => button);
  const setRow = (set) =>
    h(
      "li",
      h("a", { href: setAddress(set) }, setBadge(set)),
      chips(set.fields),
      guardLabel(set),
      confidenceLabel(set, ""),
    );
  const roleRow = (role) => {
    const fields = owner.fields.filter((field) => field.role === role);
    const label = h("span.quiet", ROLES[role].title);
    return fields.length > 0 && h("li", h("span", roleBadge(role)), chips(fields), label);
  };
  const roles = owner.sets.length ? ["non-atomic"] : Object.keys(ROLES);
  return h(
    "article.card.summary",
    h(
      "header",
      h("h3", ownerLink(owner), " ", h("span.quiet", KINDS[owner.kind].toLowerCase())),
      owner.findings.length > 0 && h("div.tally", findingTally(owner.findings)),
      owner.place && placeLink(owner.place, owner),
    ),
    h("ul.plain", owner.sets.map(setRow), roles.map(roleRow)),
  );
}

function trustNotes() {
  const detail = (each) =>
    h("li", typeof each === "number" ? functionLink(report.functions[each]) : each);
  const draw = (note) =>
    h(
      "li",
      sign(note.level),
      h(
        "div",
        h("strong", note.title),
        note.details.length > 0 && shortList(h("ul.plain.details"), note.details, detail, 5),
        note.action && h("p.quiet", prose(note.action)),
      ),
    );
  return section(
    "How far to trust this",
    "It knows only the code that ran.",
    h("ul.card.plain.notes", report.trust.map(draw)),
  );
}

function legend() {
  const entry = (badge, term, meaning) => h("li", badge, h("div", h("strong", term), meaning));
  const keys = h("div.quiet", h("kbd", "/"), " searches, and ", h("kbd", "?"), " lists the keys.");
  return section(
    "Reading this report",
    null,
    h(
      "ul.plain.legend",
      entry(severitySign("error"), "Finding", ": a hole in the locking, observed or predicted."),
      entry(h("span.badge.tone-0", "S1"), "Atomic set", ": fields that must change together."),
      entry(roleBadge("non-atomic"), "Non-atomic", ": written while another thread uses it."),
      entry(roleBadge("constant"), "Constant", ": never written after construction."),
      entry(meter("medium"), "Confidence", ": the weight of evidence."),
      h("li.keys", h("span"), keys),
    ),
  );
}
