// The small parts that views share. Each colour comes with a letter, a word or a shape.

const SET_COLOURS = 8;
const ROLES = {
  "non-atomic": { letter: "N", title: "Non-atomic" },
  constant: { letter: "C", title: "Constant" },
  other: { letter: "–", title: "In no set" },
};
const KINDS = { class: "Class", module: "Module globals", function: "Closure", store: "Stored data" };

// An owner's sets are numbered in a row, so they differ in colour as long as there are colours.
const setTone = (set) => `tone-${(set.number - 1) % SET_COLOURS}`;
const fieldTone = (field) => (field.set ? setTone(field.set) : `tone-${field.role}`);

const setBadge = (set) =>
  h(`span.badge.${setTone(set)}`, { title: `Atomic set ${set.id}` }, `S${set.number}`);

const roleBadge = (role) =>
  h(`span.badge.tone-${role}`, { title: ROLES[role].title }, ROLES[role].letter);

const fieldBadge = (field) => (field.set ? setBadge(field.set) : roleBadge(field.role));

const fieldChip = (field) =>
  h(`a.chip.${fieldTone(field)}`, { href: fieldAddress(field) }, field.label);

/** A set by its number and first few fields. */
function setLink(set) {
  const labels = set.fields.map((field) => field.label);
  if (labels.length > 7) labels.splice(6, Infinity, `and ${labels.length - 6} more`);
  return h("a.set-link", { href: setAddress(set) }, setBadge(set), h("code", labels.join(", ")));
}

/** A dotted name that wraps at its dots. */
const dotted = (name) => name.split(/(?<=[./])/).map((part) => [part, h("wbr")]);

const ownerLink = (owner) => h("a.name", { href: ownerAddress(owner) }, dotted(owner.name));

function placeLink(place, owner) {
  const { file, line } = place;
  const text = file.path.split(/[\\/]/).at(-1) + (line ? `:${line}` : "");
  if (!file.lines) return h("span.place", { title: `${file.path} (source not recorded)` }, text);
  return h("a.place", { href: placeAddress(place, owner), title: file.path }, text);
}

function functionLink({ name, place }, owner) {
  const text = dotted(owner ? nameWithin(owner, name) : shortName(name));
  if (!place?.file.lines) return h("span.name", text);
  return h("a.name", { href: placeAddress(place, owner), title: name }, text);
}

/** A line, and the function that it is in. */
const positionLinks = ({ function: { name }, place }) => [
  h("span.name.position", { title: name }, dotted(shortName(name))),
  " ",
  placeLink(place),
];

function guardLabel(set) {
  const { guard } = set;
  if (!guard.length && isUncontended(set)) {
    return h("span.guard.quiet", { title: "No two threads compete for it" }, "Uncontended");
  }
  if (!guard.length) return h("span.guard.unguarded", sign("caution"), "No guard");
  const title = guard.length > 1 ? "One lock with several names" : "The lock that guards the set";
  return h("span.guard", { title }, h("span.padlock"), h("code", dotted(guard.map(shortName).join(" = "))));
}

const meter = (confidence) => h(`span.meter.${confidence}`, h("i"), h("i"), h("i"));

function confidenceLabel({ confidence, count }, suffix = " confidence") {
  return h(
    "span.confidence",
    { title: `Based on ${counted(count, "access", "accesses")}` },
    meter(confidence),
    confidence + suffix,
  );
}

function sign(level) {
  const glyph = { good: "✓", caution: "!", problem: "×", choice: "?", remark: "i", alarm: "!" }[level];
  return h(`span.sign.${level}`, { role: "img", "aria-label": level }, glyph);
}

/** Our own sentences, where backticks enclose code. Never pass users' text. */
const prose = (text) =>
  text.split("`").map((part, index) => (index % 2 ? h("code.typed.option", part) : part));

const section = (title, explanation, ...content) =>
  h("section", h("h2", title), explanation && h("p.explanation", explanation), content);

/** Fills `parent` with the first items, and a button that draws the rest. */
function shortList(parent, items, draw, limit, wrap = (button) => h("li", button)) {
  const shown = items.length > limit + 1 ? limit : items.length;
  parent.append(...items.slice(0, shown).map(draw));
  if (shown < items.length) {
    const showRest = () => {
      const rest = items.slice(shown).map(draw);
      more.replaceWith(...rest);
      rest[0].tabIndex = -1;
      rest[0].focus({ preventScroll: true });
    };
    const label = `Show ${formatted(items.length - shown)} more`;
    const more = wrap(h("button.more", { type: "button", onclick: showRest }, label));
    parent.append(more);
  }
  return parent;
}

const headings = (...titles) =>
  h("thead", h("tr", titles.map((title) => h("th", { scope: "col" }, title))));
