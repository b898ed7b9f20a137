// The data that `page.py` describes, with its indexes turned into references.

const report = JSON.parse(document.getElementById("data").textContent);

const findingPlaces = ({ position, steps }) => [position.place, ...steps.map((step) => step.position.place)];

function linkReport(page) {
  const { owners, sets, fields, aliases, functions, files, findings } = page;
  const pick = (table, indexes) => indexes.map((index) => table[index]);
  const place = (pair) => pair && { file: files[pair[0]], line: pair[1] };
  const position = (pair) => pair && { function: functions[pair[0]], place: place(pair[1]) };

  for (const each of functions) each.place = place(each.place);
  for (const field of fields) {
    field.owner = owners[field.owner];
    field.set = sets[field.set] ?? null;
    field.uses = field.uses.map(([by, at, writes, locks, count, contended]) => (
      { field, function: functions[by], place: place(at), writes, locks, count, contended }
    ));
    for (const witness of field.witnesses) {
      witness.user = functions[witness.user];
      witness.used_at = place(witness.used_at);
      witness.writer = functions[witness.writer];
      witness.written_at = place(witness.written_at);
    }
  }
  sets.forEach((set, index) => {
    set.number = index + 1;
    set.owner = owners[set.owner];
    set.fields = pick(fields, set.fields);
    set.ties = set.ties.map(([by, tied]) => (
      { function: functions[by], fields: pick(fields, tied) }
    ));
  });
  for (const alias of aliases) {
    alias.field = fields[alias.field];
    alias.target = owners[alias.target];
    alias.sets = pick(sets, alias.sets);
  }
  for (const owner of owners) {
    const { extent } = owner;
    owner.place = place(owner.place);
    owner.extent = extent && { file: files[extent[0]], first: extent[1], last: extent[2] };
    owner.fields = pick(fields, owner.fields);
    owner.sets = pick(sets, owner.sets);
    owner.aliases = pick(aliases, owner.aliases);
    owner.aliased_by = pick(aliases, owner.aliased_by);
    owner.single_threaded = pick(functions, owner.single_threaded);
    for (const unit of owner.units) {
      unit.function = functions[unit.function];
      unit.set = sets[unit.set];
    }
    for (const each of owner.suggestions) each.method = functions[each.method];
    owner.views = owner.views.map(([name, reads, writes, by, incompatible]) => ({
      name,
      reads: pick(fields, reads),
      writes: pick(fields, writes),
      functions: pick(functions, by),
      incompatible,
    }));
    for (const view of owner.views) view.incompatible = pick(owner.views, view.incompatible);
    owner.lock_plan = owner.lock_plan.map(([views, reader], index) => (
      { name: `L${index + 1}`, views: pick(owner.views, views), reader: owner.views[reader] }
    ));
    for (const guard of owner.guards) {
      guard.function = functions[guard.function];
      guard.fields = pick(fields, guard.fields);
      guard.place = place(guard.place);
    }
    owner.findings = [];
    owner.suppressed = [];
    owner.matrix = owner.matrix.map(([by, reads, writes]) => (
      { function: functions[by], reads: pick(fields, reads), writes: pick(fields, writes) }
    ));
  }
  for (const file of files) file.findings = new Map();
  for (const finding of findings) {
    finding.position = position(finding.position);
    finding.created = position(finding.created);
    for (const party of finding.parties) party.stack = party.stack.map(position);
    for (const step of finding.steps) step.position = position(step.position);
    for (const owner of pick(owners, finding.owners)) {
      (finding.suppressed ? owner.suppressed : owner.findings).push(finding);
    }
    for (const { file, line } of finding.suppressed ? [] : findingPlaces(finding)) {
      file.findings.set(line, (file.findings.get(line) ?? new Set()).add(finding));
    }
  }
  if (page.alias_graph) page.alias_graph.owners = pick(owners, page.alias_graph.owners);
  for (const order of page.lock_graph?.orders ?? []) order.positions = order.positions.map(position);
  const usesByFile = groupBy(fields.flatMap((field) => field.uses), (use) => use.place.file);
  for (const file of files) file.uses = groupBy(usesByFile.get(file) ?? [], (use) => use.place.line);
}

linkReport(report);

const ownersByName = new Map(report.owners.map((owner) => [owner.name, owner]));
const filesByPath = new Map(report.files.map((file) => [file.path, file]));

const fieldsByName = new Map(report.fields.map((field) => [field.name, field]));
const findingsById = new Map(report.findings.map((finding) => [finding.id, finding]));
const openFindings = report.findings.filter((finding) => !finding.suppressed);

/** A set that is only set up, and read once the threads are done, needs no lock. */
const isUncontended = ({ fields }) =>
  fields.every(({ uses }) => uses.length > 0 && uses.every((use) => !use.contended));

const hasUnguardedSet = (owner) =>
  owner.sets.some((set) => !set.guard.length && !isUncontended(set));

/** What makes an owner risky, the weightiest first. */
function riskOf(owner) {
  const count = (severity) => owner.findings.filter((each) => each.severity === severity).length;
  return [
    count("error"),
    count("warning"),
    Number(hasUnguardedSet(owner)),
    count("note"),
    Number(owner.fields.some((field) => field.role === "non-atomic")),
    Number(owner.sets.length > 0),
  ];
}

const isCalm = (owner) => !riskOf(owner).some(Boolean);

const rankedOwners = report.owners
  .map((owner) => [owner, riskOf(owner)])
  .sort(([, a], [, b]) => a.map((value, index) => b[index] - value).find(Boolean) ?? 0)
  .map(([owner]) => owner);

const nameParts = (name) => name.split(".").filter((part) => part !== "<locals>");

/** A field, lock or function with the last part of its owner's name. */
const shortName = (name) => nameParts(name).slice(-2).join(".");

const ownerOfName = (name) => ownersByName.get(name.replace(/(\.<locals>)?\.[^.]*$/, ""));

/** A function's or field's name without what the page of `owner` already says. */
function nameWithin(owner, name) {
  const prefixes = [`${owner.name}.<locals>.`, `${owner.name}.`, `${owner.module}.`];
  return name.slice(prefixes.find((prefix) => name.startsWith(prefix))?.length ?? 0);
}
