// The parts of a finding that appear in several views.

const SEVERITIES = ["error", "warning", "note"];
const SEVERITY_SIGNS = { error: "problem", warning: "caution", note: "remark" };

const capitalised = (word) => word[0].toUpperCase() + word.slice(1);

function severitySign(severity) {
  const element = sign(SEVERITY_SIGNS[severity]);
  element.ariaLabel = severity;
  return element;
}

const severityLabel = (severity, text = capitalised(severity)) =>
  h(`span.severity.${severity}`, h("span", { "aria-hidden": "true" }, severitySign(severity)), text);

const hasOutcome = ({ confirmation }, outcome) => confirmation?.outcome === outcome;

const evidenceLabel = (finding) =>
  !hasOutcome(finding, "failed") && recordedLabel(finding);

const recordedLabel = ({ observed }) =>
  observed
    ? h("span.evidence.observed", { title: "It happened in the recording" }, "Observed")
    : h("span.evidence", { title: "Nothing in the recording rules it out" }, "Predicted");

const outcomeLabel = ({ confirmation }) =>
  confirmation &&
  h(`span.evidence.${confirmation.outcome}`, { title: confirmation.effect }, confirmation.title);

const threadingLabel = ({ needs_free_threading }) =>
  needs_free_threading &&
  h("span.evidence", { title: "With the GIL, threads do not switch between its steps" }, "Needs free threading");

/** What a finding is about, in a few words. */
function findingSubject({ fields }) {
  const names = fields.slice(0, 2).map(shortName).join(", ");
  return fields.length > 2 ? `${names} and ${fields.length - 2} more` : names;
}

/** Backticks enclose names. */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? h("code", part) : part));

const proofText = ({ confirmation }) => h("p.proof", withCode(`${confirmation.effect}.`));

/** What was tried and held takes one line. */
const heldRow = (finding) =>
  h(
    "li.finding-row.has-held",
    severityLabel(finding.severity),
    h(
      "div",
      findingTitle(finding),
      " ",
      h("span.quiet", `${capitalised(finding.confirmation.effect)}.`),
    ),
  );

const findingTitle = (finding) =>
  h(
    "a.finding-link",
    { href: findingAddress(finding), title: finding.meaning },
    h("strong", finding.title),
    " ",
    h("code", dotted(findingSubject(finding))),
  );

const findingRow = (finding) => (hasOutcome(finding, "reached") ? heldRow : fullRow)(finding);

const fullRow = (finding) =>
  h(
    `li.finding-row${finding.suppressed ? ".suppressed" : ""}`,
    severityLabel(finding.severity),
    h(
      "div",
      findingTitle(finding),
      hasOutcome(finding, "failed") && proofText(finding),
      !finding.suppressed && h("p.message", finding.message),
      hasOutcome(finding, "not-reached") && h("p.quiet", `Not reached: ${finding.confirmation.effect}.`),
      h(
        "p.facts",
        outcomeLabel(finding),
        evidenceLabel(finding),
        threadingLabel(finding),
        placeLink(finding.position.place),
      ),
    ),
  );

const findingList = (findings, limit) =>
  shortList(h("ul.card.plain.findings"), findings, findingRow, limit, (button) =>
    h("li.rest", button),
  );

const suppressedList = (findings) =>
  findings.length > 0 &&
  h(
    "details.aside",
    h("summary", counted(findings.length, "suppressed finding")),
    findingList(findings, 25),
  );

/** How many findings there are of each severity, the most severe first. */
const severityCounts = (findings) =>
  SEVERITIES.map((severity) => findings.filter((each) => each.severity === severity).length);

const findingTally = (findings) =>
  severityCounts(findings).map(
    (count, rank) => count > 0 && severityLabel(SEVERITIES[rank], counted(count, SEVERITIES[rank])),
  );
