// Source text as lines of styled runs. A file is read only when a view first shows it.

const KEYWORDS = new Set(
  `False None True and as assert async await break class continue def del elif else except finally
  for from global if import in is lambda nonlocal not or pass raise return try while with yield`.split(/\s+/),
);
const WORD = String.raw`[\p{ID_Start}_]\p{ID_Continue}*`;
const TOKEN = [
  String.raw`(?<comment>#[^\n]*)`,
  String.raw`(?<prefix>[rRbBuUfFtT]{0,2})(?<quote>"""|'''|"|')`,
  String.raw`(?<number>(?:\d[\d_]*\.?|\.\d)(?:[eE][-+]\d|\w)*)`,
  String.raw`(?<decorator>@(?<=(?:^|\n)[ \t]*@)${WORD}(?:\.${WORD})*)`,
  String.raw`(?<soft>(?:match|case)(?<=\n[ \t]*(?:match|case))(?= [^=.\n][^\n]*:))`,
  `(?<word>${WORD})`,
].join("|");

/** Where a string ends. A short one that was never closed ends with its line. */
function stringEnd(text, start, quote) {
  let at = start;
  while (at < text.length && !text.startsWith(quote, at) && (quote.length > 1 || text[at] !== "\n")) {
    at += text[at] === "\\" ? 2 : 1;
  }
  return text.startsWith(quote, at) ? at + quote.length : at;
}

/** Pairs of a style, which `source.css` colours, and text. Code without a style has "". */
function* styledRuns(text) {
  const token = new RegExp(TOKEN, "gu");
  let [done, previous] = [0, ""];
  for (let match; (match = token.exec(text)); previous = match[0]) {
    const { comment, prefix, quote, number, decorator, word } = match.groups;
    const isDefined = word && (previous === "def" || previous === "class");
    if (word && !KEYWORDS.has(word) && !isDefined) continue;
    yield ["", text.slice(done, match.index)];
    done = token.lastIndex = quote ? stringEnd(text, token.lastIndex, quote) : token.lastIndex;
    const run = text.slice(match.index, done);
    const opensLine = () => !text.slice(text.lastIndexOf("\n", match.index) + 1, match.index).trim();
    if (quote && /[ft]/i.test(prefix)) yield* formattedRuns(run);
    else if (quote) yield [quote.length > 1 && opensLine() ? "c" : "s", run];
    else yield [comment ? "c" : number ? "n" : decorator || isDefined ? "d" : "k", run];
  }
  yield ["", text.slice(done)];
}

/** The fields of an f-string are code. */
function* formattedRuns(text) {
  for (const [index, part] of text.split(/(?<=(?<!\{)\{)([^{}]+)(?=[{}])/).entries()) {
    if (index % 2) yield* styledRuns(part);
    else yield ["s", part];
  }
}

/** The runs of each line. */
function highlight(lines) {
  const runs = [[]];
  for (const [style, text] of styledRuns(lines.join("\n"))) {
    text.split("\n").forEach((part, index) => {
      if (index) runs.push([]);
      if (part) runs.at(-1).push([style, part]);
    });
  }
  return runs;
}

const runsOf = (file, line) => (file.runs ??= highlight(file.lines))[line - 1];

/** Whether a word names a field. One of a class follows a dot, and may have been mangled. */
function namesField(word, field, isAfterDot) {
  if (field.owner.kind === "class" && !isAfterDot) return false;
  const isMangled = word.startsWith("__") && field.label.startsWith("_");
  return word === field.label || (isMangled && field.label.endsWith(word));
}

/** The runs, with each word that names one of the fields set apart, and that field for its style. */
function withFields(runs, fields) {
  return runs.flatMap(([style, text]) => {
    if (style || !fields.length) return [[style, text]];
    return text.split(new RegExp(`(${WORD})`, "u")).map((part, index, parts) => {
      const isAfterDot = parts[index - 1]?.trimEnd().endsWith(".");
      const named = fields.filter((field) => index % 2 && namesField(part, field, isAfterDot));
      // A line does not say which of two fields of one name a word means.
      return [named.length === 1 ? named[0] : "", part];
    });
  });
}
