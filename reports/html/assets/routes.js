// Addresses: `#view?name=…` picks a view, and the other parameters select something in it.
// They hold names and not indexes, so that a link still works in the next report.

function address(view, parameters = {}) {
  const present = Object.entries(parameters).filter(([, value]) => value);
  const query = String(new URLSearchParams(present)).replaceAll("%2F", "/");
  return query ? `#${view}?${query}` : `#${view}`;
}

function currentRoute() {
  const [view, query] = location.hash.slice(1).split(/\?(.*)/s);
  return { ...Object.fromEntries(new URLSearchParams(query)), view: view || "overview" };
}

const ownerAddress = (owner, selection) => address("owner", { name: owner.name, ...selection });

const findingAddress = (finding) => address("finding", { name: finding.id });

const setAddress = (set) => ownerAddress(set.owner, { set: set.id });

const fieldAddress = (field) => ownerAddress(field.owner, { field: field.name });

/** A line, beside the details of `owner` if there is one. */
function placeAddress({ file, line }, owner) {
  if (owner) return ownerAddress(owner, { file: file.path, line });
  return address("source", { name: file.path, line });
}

/** A field, with the source kept at one of its accesses. */
function useAddress({ field, place }) {
  return ownerAddress(field.owner, { field: field.name, file: place.file.path, line: place.line });
}
