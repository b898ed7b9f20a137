"""One text holds a racy program and its safe twin.

A line that ends in `# racy` or `# safe` belongs to that twin alone; where a `with` line is left
out, its block stays.
"""

import textwrap

from support import alarms


def twin(source, which):
    other = "# safe" if which == "racy" else "# racy"
    lines, dropped = [], []
    for line in filter(str.strip, textwrap.dedent(source).splitlines()):
        indent = len(line) - len(line.lstrip())
        dropped = [outer for outer in dropped if outer < indent]
        if not line.endswith(other):
            lines.append(line[4 * len(dropped) :].removesuffix(f"  # {which}"))
        elif line.lstrip().startswith("with "):
            dropped.append(indent)
    return "\n".join(lines) + "\n"


def summary(analysis):
    return [(f.kind, f.fields, f.functions) for f in alarms(analysis)]


def only_alarm(analysis):
    assert len(alarms(analysis)) == 1, summary(analysis)
    return alarms(analysis)[0]
