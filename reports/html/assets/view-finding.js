// One finding: what goes wrong, step by step, and what to do about it.

function findingView({ name }) {
  const finding = findingsById.get(name);
  if (!finding) return null;
  const { severity, steps, parties, created, confirmation } = finding;
  const element = h(
    `div.page.finding.${severity}`,
    findingHeader(finding),
    hasOutcome(finding, "failed") &&
      section(
        "The proof",
        "It failed under this schedule, and did so again from a new start.",
        h(
          "div.card.outcome",
          proofText(finding),
          h("ol", confirmation.turns.map((turn) => h("li", withCode(turn)))),
        ),
      ),
    steps.length > 0 &&
      section(
        finding.observed ? "What happened" : "What can happen",
        finding.observed
          ? "These steps were taken in the recording."
          : "The recording did not take this order, but nothing in it rules the order out.",
        lanes(finding),
      ),
    confirmation &&
      !hasOutcome(finding, "failed") &&
      section(
        "When it was tried",
        null,
        h("p.card.outcome", h("strong", confirmation.title), `: ${confirmation.effect}.`),
      ),
    section("How to fix it", null, fixCard(finding)),
    parties.length > 0 &&
      section(
        `How ${parties.length > 1 ? "each" : "the"} thread got there`,
        null,
        h("div.stacks", parties.map(stackCard)),
      ),
    h(
      "div.stacks",
      created &&
        section(
          "Where the object was made",
          "Or where traced code first saw it.",
          h("div.card.frame", h("p", positionLinks(created)), sourceLine(created.place)),
        ),
      !finding.suppressed &&
        section(
          "If this is intended",
          ["Suppress it with this comment at the end of ", placeLink(finding.position.place), "."],
          h("div.card", snippet(`# atomicinfer: ignore[${finding.kind}]`)),
        ),
    ),
    h("p.quiet.identifier", "Finding ", h("code", finding.id)),
  );
  return { title: `${finding.title}: ${findingSubject(finding)}`, element, parent: "#findings" };
}

function findingHeader(finding) {
  const index = openFindings.indexOf(finding);
  const neighbour = (distance, text) => {
    const other = openFindings[index + distance];
    return h("a.button", { href: other && findingAddress(other) }, text);
  };
  const subject = (name) => {
    const field = fieldsByName.get(name);
    const owner = ownerOfName(name);
    const href = field ? fieldAddress(field) : owner && ownerAddress(owner);
    const tone = field ? fieldTone(field) : "tone-other";
    return h(`a.chip.${tone}`, { href, title: name }, shortName(name));
  };
  return h(
    "header",
    h(
      "div.title-row",
      h("h1", { title: finding.meaning }, finding.title),
      severityLabel(finding.severity),
      outcomeLabel(finding),
      evidenceLabel(finding),
      threadingLabel(finding),
      finding.suppressed && h("span.evidence", "Suppressed"),
      index >= 0 &&
        openFindings.length > 1 &&
        h(
          "nav.pager",
          { "aria-label": "Findings" },
          h("span.quiet", `${index + 1} of ${openFindings.length}`),
          neighbour(-1, "Previous"),
          neighbour(1, "Next"),
        ),
    ),
    h("p.lead", finding.message),
    shortList(h("div.chips"), finding.fields, subject, 12, (button) => button),
  );
}

const threadBadge = (index) => h("span.thread-badge", String.fromCharCode(65 + (index % 26)));

function locksHeld(locks) {
  if (!locks.length) return h("span.held.quiet", "no lock");
  const names = h("code", { title: locks.join("\n") }, dotted(locks.map(shortName).join(", ")));
  return h("span.held", h("span.padlock", { role: "img", "aria-label": "holding" }), names);
}

/** A column for each thread, with time running down. */
function lanes({ parties, steps }) {
  const draw = ({ party, action, position, locks }, index) => {
    const card = h(
      "div.lane-step",
      h(
        "p.action",
        h("span.order", index + 1),
        h("strong", h("span.actor", threadBadge(party), " "), action),
        locksHeld(locks),
      ),
      sourceLine(position.place),
      h("p", positionLinks(position)),
    );
    card.style.setProperty("--lane", party);
    return h("li", card);
  };
  const head = ({ thread }, index) => h("div", threadBadge(index), h("strong", thread));
  const element = h(
    "div.card.lanes",
    h("div.lane-heads", parties.map(head)),
    h("ol.plain", steps.map(draw)),
  );
  element.style.setProperty("--lanes", parties.length);
  return element;
}

function fixCard({ fix, position }) {
  const { file, line } = position.place;
  const listing = new Listing(file);
  listing.drawOnly(line - CONTEXT_LINES, line + CONTEXT_LINES);
  listing.select(line);
  return h(
    "div.card.fix",
    h("header", h("p", fix), h("p", positionLinks(position))),
    listing.element,
  );
}

function stackCard({ thread, stack, locks }, index) {
  const frame = (position) => h("li.frame", h("p", positionLinks(position)), sourceLine(position.place));
  return h(
    "article.card.stack",
    h("header", h("h3", threadBadge(index), " ", thread), locksHeld(locks)),
    stack.length
      ? shortList(h("ol.plain", { "aria-label": "Stack, innermost first" }), stack, frame, 5)
      : h("p.missing", "No stack was recorded."),
  );
}
