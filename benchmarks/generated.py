#!/usr/bin/env python3
"""Holds the rules against random programs, whose every interleaving is worked out.

A program is two methods of one object. It has a bug if some interleaving gives results, or a final
state, that neither order of the two gives.
"""

import argparse
import json
import random
import subprocess
import tempfile
import textwrap
from collections import Counter
from collections.abc import Generator, Iterator
from pathlib import Path
from types import SimpleNamespace

# Each has one shared access, so a switch before each line gives every interleaving.
SIMPLE = (
    "{local} = self.{field}",
    "{local} = self.{field}",
    "self.{field} = {local} + {number}",
    "self.{field} = {local} + {number}",
    "self.{field} = {number}",
    "{local} = self.items.get({key}, 0)",
    "{local} = self.items[{key}]",
    "self.items[{key}] = {local} + {number}",
    "self.items.pop({key}, None)",
)
HEADS = (
    "if self.{field}:",
    "if not self.{field}:",
    "if {key} in self.items:",
    "if {key} not in self.items:",
)
LOCK = "with self.lock:"
START = "self.x, self.y, self.items = 0, 1, {'p': 2}"
# The threads take turns through a pipe, which is no order to the recorder.
RUNNING = """
import os, threading
def in_turn(first, second):
    reader, writer = os.pipe()
    jobs = lambda: (first(), os.write(writer, b".")), lambda: (os.read(reader, 1), second())
    threads = [threading.Thread(target=job) for job in jobs]
    for thread in threads: thread.start()
    for thread in threads: thread.join()
    os.close(reader); os.close(writer)
"""

Method = list[tuple[int, str]]
"""Its lines, each with its depth."""


def block(chance: random.Random, size: int, depth: int, is_locked: bool) -> Method:
    lines: Method = []
    while size:
        blanks = {"local": chance.choice("aab"), "field": chance.choice("xxy")}
        blanks |= {"key": chance.choice(["'p'", "'p'", "'q'"]), "number": str(chance.randint(1, 9))}
        draw, inner = chance.random(), chance.choice([size, chance.randint(1, size)])
        if draw < 0.4 and not is_locked:
            lines += [(depth, LOCK), *block(chance, inner, depth + 1, True)]
        elif draw > 0.7 and inner > 1:
            head = chance.choice(HEADS).format(**blanks)
            lines += [(depth, head), *block(chance, inner - 1, depth + 1, is_locked)]
        else:
            lines.append((depth, chance.choice(SIMPLE).format(**blanks)))
            inner = 1
        size -= inner
    return lines


def source(name: str, method: Method, start: int, *, gives_way: bool) -> str:
    lines = [f"a = b = {start}"]
    for depth, text in method:
        pause = [f"yield {text == LOCK}"] * gives_way
        lines += ("    " * depth + each for each in (*pause, text))
    return f"def {name}(self):\n" + textwrap.indent("\n".join([*lines, "return a, b\n"]), "    ")


class Lock:
    is_held = False

    def __enter__(self) -> None:
        self.is_held = True

    def __exit__(self, *_: object) -> None:
        self.is_held = False


def outcomes(methods: tuple[Method, Method]) -> tuple[set[str], set[str]]:
    """Those of the serial orders, and those of all interleavings."""
    made: dict[str, object] = {}
    for name, method, start in zip(("first", "second"), methods, (10, 20), strict=True):
        exec(source(name, method, start, gives_way=True), made)
    serial, every, schedules = set(), set(), [[0], [1]]
    while schedules:
        schedule, state = schedules.pop(), SimpleNamespace(lock=Lock())
        exec(START, {"self": state})
        parties: list[Generator[bool, None, object]] = [
            made[name](state)  # type: ignore[operator]
            for name in ("first", "second")
        ]
        wants_lock, results = [next(each) for each in parties], {}
        for party in schedule:
            try:
                wants_lock[party] = next(parties[party])
            except (StopIteration, KeyError) as end:
                results[party] = repr(end)
        left = [each for each in (0, 1) if each not in results]
        schedules += ([*schedule, p] for p in left if not (wants_lock[p] and state.lock.is_held))
        if not left:
            outcome = repr((sorted(results.items()), state.x, state.y, sorted(state.items.items())))
            every.add(outcome)
            serial |= {outcome} if schedule in (sorted(schedule), sorted(schedule)[::-1]) else set()
    return serial, every


def programs(seed: int) -> Iterator[tuple[str, bool]]:
    """The body of a class, and whether it has a bug. None raises when its methods take turns."""
    chance = random.Random(seed)
    while True:
        first, second = (block(chance, chance.randint(1, 4), 0, False) for _ in range(2))
        second = first if chance.random() < 0.3 else second
        serial, every = outcomes((first, second))
        if not any("KeyError" in each for each in serial):
            body = f"def __init__(self):\n    {START}; self.lock = threading.Lock()\n"
            body += source("first", first, 10, gives_way=False)
            yield body + source("second", second, 20, gives_way=False), serial != every


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tool", default="atomicinfer")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--show", choices=("missed", "false"), help="print such programs")
    options = parser.parse_args()
    made = dict(zip(range(options.count), programs(options.seed), strict=False))
    text = RUNNING
    for number, (body, _) in made.items():
        text += f"class C{number}:\n{textwrap.indent(body, '    ')}"
        text += f"o = C{number}(); in_turn(o.first, o.second)\n"
        text += f"o = C{number}(); in_turn(o.second, o.first)\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "app.py").write_text(text)
        command = [options.tool, "run", "--no-jitter", "-o", "t", "app.py"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        findings = json.loads(Path(folder, "t/analysis.json").read_text())["findings"]
    told = {(f.split(".")[1], e["severity"] != "note") for e in findings for f in e["fields"]}
    counts: Counter[str] = Counter()
    for number, (body, is_bug) in made.items():
        has_alarm = (f"C{number}", True) in told
        verdict = [["quiet", "false"], ["missed", "found"]][is_bug][has_alarm]
        counts[verdict] += 1
        counts["missed, with a note"] += verdict == "missed" and (f"C{number}", False) in told
        if verdict == options.show:
            print(body)
    print("; ".join(f"{name} {count}" for name, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
