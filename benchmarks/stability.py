#!/usr/bin/env python3
"""Checks that the corpus gives the same sets and alarms whatever the seed and the Python."""

import argparse
import json
from collections import defaultdict
from pathlib import Path

from score import Json, alarms, analyze

CORPUS = Path(__file__).resolve().parent / "corpus"


def outcome(analysis: Json) -> set[str]:
    sets = {f"set {each['fields']} under {each['guarded_by']}" for each in analysis["atomic_sets"]}
    return sets | {f"{each['kind']} {each['fields']}" for each in alarms(analysis)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tools", nargs="+", help="an atomicinfer command for each Python")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", default="*", help="a glob for their names")
    options = parser.parse_args()
    stable = total = 0
    for labels in sorted(CORPUS.glob(f"*/{options.cases}/case.json")):
        case = json.loads(labels.read_text())
        for release in ("requires", "fixed") if "fixed" in case else ("requires",):
            seen = defaultdict(list)
            for index, tool in enumerate(options.tools):
                for seed in range(1, options.seeds + 1):
                    tool = str(Path(tool).resolve())
                    run = argparse.Namespace(tool=tool, seed=str(seed), rules="evidence")
                    for fact in outcome(analyze(labels.parent, case, release, run)):
                        seen[fact].append(f"{index + 1}/{seed}")
            runs = len(options.tools) * options.seeds
            varying = {fact: where for fact, where in seen.items() if len(where) < runs}
            for fact, where in sorted(varying.items()):
                print(f"{labels.parent.name} ({release}): {fact}: only in", *where, flush=True)
            stable, total = stable + (not varying), total + 1
    print(f"stable {stable}/{total}")


if __name__ == "__main__":
    main()
