#!/usr/bin/env python3
"""Takes one `with lock:` at a time out of correct libraries, and lets trials judge the alarms.

A new alarm is *found* if `confirm` makes something fail, and *unproved* if not. A failure without a
new alarm is *missed*. The atomic sets should survive the loss of a lock.
"""

import argparse
import ast
import json
import random
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import SubprocessError

import score
from score import Json

_LOCK = re.compile(r"(?i)lock|mutex")


def sections(analysis: Json) -> Iterator[tuple[str, ast.With]]:
    """Those of the library under which threads were seen to compete."""
    lines = {
        (each["position"]["file"], each["position"]["line"])
        for each in analysis["accesses"]
        if each["locks"] and each["contended"]
    }
    for source in (each for each in analysis["sources"] if not each["path"].startswith("/")):
        for node in ast.walk(ast.parse(source["text"])):
            if isinstance(node, ast.With) and _LOCK.search(ast.unparse(node.items[0])):
                inside = range(node.lineno, (node.end_lineno or 0) + 1)
                if len(node.items) == 1 and any((source["path"], each) in lines for each in inside):
                    yield source["path"], node


def judge(runner: score.Runner, sound: Json, budget: str) -> tuple[str, bool]:
    """The verdict, and whether the labelled sets are still there."""
    try:
        analysis = runner.analyze()
    except SubprocessError:
        return "broken", False  # as when it waits on a Condition that it no longer holds
    known = {(each["kind"], *each["fields"]) for each in score.alarms(sound)}
    has_alarm = any((f["kind"], *f["fields"]) not in known for f in score.alarms(analysis))
    runner.drive("confirm", "--budget", budget, "analysis.json", check=False)
    tried = json.loads((runner.folder / "analysis.json").read_text())["findings"]
    fails = any((f["kind"], *f["fields"]) not in known for f in score.failed(tried))
    sets = (holds for name, holds, _ in score.judge_sets(runner.case, analysis) if name == "sets")
    return [["quiet", "unproved"], ["missed", "found"]][fails][has_alarm], all(sets)


def measure(path: Path, options: argparse.Namespace) -> list[tuple[str, bool]]:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        runner = score.Runner(score.load(path), "requires", Path(folder), options)
        runner.prepare(own_source=True)
        sound = runner.analyze()
        found = list(sections(sound))
        for name, node in random.Random(1).sample(found, min(len(found), options.most)):
            file = runner.folder / name
            text = file.read_text()
            lines = text.split("\n")
            lines[node.lineno - 1] = re.sub(r"with .*?:", "if 'unlocked':", lines[node.lineno - 1])
            file.write_text("\n".join(lines))
            results.append(judge(runner, sound, options.budget))
            file.write_text(text)
            print(f"{name}:{node.lineno}: {results[-1][0]}", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+", help="folders of clean cases")
    parser.add_argument("--tool", default="atomicinfer", help="in an environment that has pip")
    parser.add_argument("--most", type=int, default=4, help="locks to remove from one library")
    parser.add_argument("--budget", default="15", help="seconds for the trials of each")
    parser.set_defaults(rules="evidence", seed=1, timeout=60, confirm=False)
    options = parser.parse_args()
    paths = [path for root in options.cases for path in score.find(root)]
    with ThreadPoolExecutor(2) as pool:
        results = [each for own in pool.map(lambda p: measure(p, options), paths) for each in own]
    print("; ".join(f"{k} {n}" for k, n in sorted(Counter(v for v, _ in results).items())))
    kept = [survives for verdict, survives in results if verdict != "broken"]
    print(f"the sets survive {sum(kept)} of {len(kept)} times")


if __name__ == "__main__":
    main()
