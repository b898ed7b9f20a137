// Method guards: those that the code waits for, and those that the recording only suggests.

const guardOrigin = ({ suggested }) =>
  suggested ? h("span.evidence.tentative", "Suggestion") : h("span.evidence.observed", "From a wait");

const guardCondition = ({ suggested, condition }) =>
  suggested ? ["Ran ", condition] : ["Waits until ", h("code.typed", condition)];

function guardCard(guard, owner) {
  const { suggested, fields } = guard;
  return h(
    `article.card.link.method-guard${suggested ? ".suggested" : ""}`,
    h(
      "header",
      h("h3", functionLink(guard.function, owner), " ", placeLink(guard.place, owner)),
      guardOrigin(guard),
    ),
    h(
      "p",
      guardCondition(guard),
      suggested && ". The code does not wait for this; it only held in every recorded call.",
    ),
    fields.length > 0 && h("p.chips", h("span.quiet", "Tests "), fields.map(fieldChip)),
    guard.declaration !== "" &&
      snippet(guard.declaration, ["def ", functionLink(guard.function, owner)]),
  );
}

/** Every guard with its owner, since an owner with no set is otherwise easy to miss. */
function guardList(guards) {
  const draw = ([guard, owner]) =>
    h(
      "li",
      h(
        "div",
        h("a.name", { href: placeAddress(guard.place, owner) }, dotted(shortName(guard.function.name))),
        " ",
        guardOrigin(guard),
        h("p", guardCondition(guard)),
      ),
    );
  return section(
    "Method guards",
    "What methods wait for, or could.",
    shortList(h("ul.card.plain.notes.method-guards"), guards, draw, 4),
  );
}
