// Cards for what crosses objects: aliases and units of work.

function aliasCard(alias, owner) {
  const { field, target } = alias;
  const name = h("a.name", { href: fieldAddress(field) }, dotted(nameWithin(owner, field.name)));
  const holds = alias.elements ? " has elements of type " : " is of type ";
  return h(
    `article.card.link${alias.ambiguous ? ".ambiguous" : ""}`,
    { "data-alias": field.name, tabindex: -1 },
    h("header", h("h3", name, holds, ownerLink(target)), confidenceLabel(alias)),
    alias.ambiguous ? aliasChoice(alias, owner) : aliasEffect(alias),
  );
}

const aliasEffect = ({ field, sets }) =>
  h("p", field.set ? [setBadge(field.set), " extends"] : "It extends", " into ", setLinks(sets));

const setLinks = (sets) => joined(sets.map(setLink), " ");

function aliasChoice({ field, sets }, owner) {
  if (field.owner !== owner) {
    const href = ownerAddress(field.owner, { alias: field.name });
    const link = h("a", { href }, `${sets.length} sets match: see the choices`);
    return h("p.question", sign("choice"), link);
  }
  const option = (title, ...consequence) => h("li", h("strong", title), h("div", consequence));
  return [
    h(
      "p.question",
      sign("choice"),
      `${sets.length} sets match, but a field can alias only one.`,
    ),
    h(
      "ul.plain.options",
      option("Ignore", "Drop the alias. Other threads can change the object between two calls."),
      option(
        "Pick one",
        "Only that set is protected along with the field.",
        h("div.choices", sets.map(setLink)),
      ),
      option("Merge", "Make them one set. This is safe, but fewer threads can run at once."),
    ),
  ];
}

function unitCard(unit, owner) {
  const { place } = unit.function;
  return h(
    "article.card.link",
    h(
      "header",
      h("h3", functionLink(unit.function, owner), " ", place && placeLink(place, owner)),
      confidenceLabel(unit),
    ),
    h(
      "p",
      "Atomic for ",
      setLink(unit.set),
      unit.parameter && [" of its parameter ", h("code.typed", unit.parameter)],
    ),
  );
}
