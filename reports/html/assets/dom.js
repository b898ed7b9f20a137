// Building elements. Strings only ever become text nodes, so users' text cannot become markup.

/** h("a.chip.large", { href }, "text", [child]). The attributes are optional. */
const h = (selector, ...content) => build("http://www.w3.org/1999/xhtml", selector, content);

const svg = (selector, ...content) => build("http://www.w3.org/2000/svg", selector, content);

function build(namespace, selector, content) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElementNS(namespace, tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  for (const child of content.flat(Infinity)) {
    if (isPresent(child)) element.append(child);
  }
  return element;
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;

const joined = (items, separator) => items.map((item, index) => [index > 0 && separator, item]);

const formatted = (number) => number.toLocaleString("en-US");

const counted = (number, noun, plural = `${noun}s`) =>
  `${formatted(number)} ${number === 1 ? noun : plural}`;

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}
