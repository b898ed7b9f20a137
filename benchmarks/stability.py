#!/usr/bin/env python3
"""Checks that the corpus gives the same sets and alarms whatever the seed and the Python."""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

from score import Json, Runner, alarms, find, load

CORPUS = Path(__file__).resolve().parent / "corpus"


def outcome(analysis: Json) -> set[str]:
    sets = {f"set {each['fields']} under {each['guarded_by']}" for each in analysis["atomic_sets"]}
    return sets | {f"{each['kind']} {each['fields']}" for each in alarms(analysis)}


def analyze(case: Json, release: str, tool: str, seed: int) -> Json:
    options = argparse.Namespace(tool=tool, seed=seed, rules="evidence", confirm=False, timeout=600)
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(case, release, Path(folder), options)
        runner.prepare(own_source=False)
        return runner.analyze()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tools", nargs="+", help="an atomicinfer command for each Python")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--cases", type=Path, nargs="+", default=[CORPUS / "clean", CORPUS / "bugs"]
    )
    options = parser.parse_args()
    stable = total = 0
    for path in (path for root in options.cases for path in find(root)):
        case, name = load(path), path.parent.name if path.name == "case.json" else path.stem
        for release in ("requires", "fixed") if case.get("fixed") else ("requires",):
            seen = defaultdict(list)
            for index, tool in enumerate(options.tools):
                for seed in range(1, options.seeds + 1):
                    for fact in outcome(analyze(case, release, str(Path(tool).absolute()), seed)):
                        seen[fact].append(f"{index + 1}/{seed}")
            runs = len(options.tools) * options.seeds
            varying = {fact: where for fact, where in seen.items() if len(where) < runs}
            for fact, where in sorted(varying.items()):
                print(f"{name} ({release}): {fact}: only in", *where, flush=True)
            stable, total = stable + (not varying), total + 1
    print(f"stable {stable}/{total}")


if __name__ == "__main__":
    main()
