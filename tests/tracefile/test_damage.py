"""Damaged input gives its readable part, marked incomplete, or an Error; nothing else.

FUZZ_ROUNDS in the environment makes the search longer.
"""

import json
import os
import random
import struct
import zlib
from pathlib import Path

import msgspec
import pytest

import atomicinfer
from atomicinfer.cli import configuration
from atomicinfer.infer.checking import comparison
from atomicinfer.infer.formats import storage
from atomicinfer.infer.surveying import workers
from atomicinfer.reports import jsonfile, sarif
from atomicinfer.reports.html import document
from atomicinfer.tracefile import codec, listing, reader
from atomicinfer.tracefile.events import MAGIC, Layout

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
RELEASED = Path(__file__).parent / "version1"
TRACE = (RELEASED / "shop.atrace").read_bytes()
HEADER = TRACE[: len(MAGIC) + 4]
ODD_VALUES = [None, -1, 0, 1, 2**31, 2**70, "", "x", "<b>\x1b", [], [0], [[]], {}, True]


def chunks_of(trace):
    at = len(HEADER)
    while at < len(trace):
        kind, count, size, _ = struct.unpack_from("<IIII", trace, at)
        yield kind, count, trace[at + 16 : at + 16 + size]
        at += 16 + size


def framed(chunks):
    """With checksums that fit, so that the damage gets past them."""
    parts = [HEADER]
    for kind, count, payload in chunks:
        header = struct.pack("<III", kind, count, len(payload))
        parts += [header, struct.pack("<I", zlib.crc32(header + payload)), payload]
    return b"".join(parts)


def encoded(words):
    """The plainest encoding: each event's head in full, and each operand as a difference."""
    out, seen = bytearray(), {}
    for head, *operands in zip(*[iter(words)] * codec.WORDS, strict=True):
        out += b"\xfe" + struct.pack("<I", head)
        slot = (head * 0x9E3779B1 & 0xFFFFFFFF) >> 32 - Layout.PREDICTOR_BITS
        for operand, last in zip(operands, seen.get(slot, (0, 0, 0)), strict=True):
            difference = operand - last & 0xFFFFFFFF
            zigzag = (difference << 1 ^ -(difference >> 31)) & 0xFFFFFFFF
            while zigzag >= 128:
                out.append(zigzag & 127 | 128)
                zigzag >>= 7
            out.append(zigzag)
        seen[slot] = operands
    return bytes(out)


def flipped(content, rng):
    damaged = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
    return bytes(damaged)


def mutated(tree, rng):
    """A copy with one value somewhere replaced, dropped, or swapped for a neighbour."""
    if not isinstance(tree, list | dict) or not tree or rng.random() < 0.05:
        return rng.choice(ODD_VALUES)
    copy = tree.copy()
    key, other = rng.choices(list(copy) if isinstance(copy, dict) else range(len(copy)), k=2)
    if rng.random() < 0.1:
        del copy[key]
    else:
        copy[key] = copy[other] if rng.random() < 0.1 else mutated(copy[key], rng)
    return copy


def analyze(path, content, rules="evidence"):
    path.write_bytes(content)
    try:
        analysis = atomicinfer.analyze(path, rules=rules)
    except atomicinfer.Error as error:
        message = str(error)
    else:
        for renderer in (document, jsonfile, sarif):
            assert renderer.render(analysis)
        return analysis
    assert path.name in message
    return None


@pytest.fixture
def rng():
    return random.Random(int(os.environ.get("FUZZ_SEED", "1")))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged"


def test_a_cut_or_corrupt_trace_is_never_complete(path, rng):
    for _ in range(ROUNDS):
        for content in (TRACE[: rng.randrange(len(TRACE))], flipped(TRACE, rng)):
            analysis = analyze(path, content)
            assert analysis is None or not analysis.complete or content == TRACE


def test_the_readable_part_is_kept(path):
    analysis = analyze(path, TRACE[:-3])
    assert analysis.findings == atomicinfer.analyze(RELEASED / "shop.atrace").findings
    assert "cut short" in analysis.recording.problems[0]


def test_events_that_make_no_sense(path, rng):
    for round_number in range(ROUNDS):
        chunks = []
        for kind, count, payload in chunks_of(TRACE):
            if kind == Layout.EVENTS_CHUNK and round_number % 8 == 0:
                payload = flipped(payload, rng)
            elif kind == Layout.EVENTS_CHUNK:
                words = codec.decode(payload, count)
                assert codec.decode(encoded(words), count) == words
                for _ in range(rng.randint(1, 12)):
                    at = rng.randrange(len(words))
                    like = words[rng.randrange(count) * 4 + at % 4]
                    new_op = rng.randrange(34) << 24 | words[at] & 0xFFFFFF if at % 4 == 0 else 0
                    words[at] = rng.choices([like, new_op, 2**32 - 1], [20, 20, 1])[0]
                payload = encoded(words)
            chunks.append((kind, count, payload))
        assert analyze(path, framed(chunks), rng.choice(["evidence", "paper"])) is not None
        assert all(listing.records(reader.Trace(path)))


def test_notes_that_make_no_sense(path, rng):
    for _ in range(ROUNDS):
        chunks = list(chunks_of(TRACE))
        at = rng.choice([i for i, chunk in enumerate(chunks) if chunk[0] == Layout.NOTES_CHUNK])
        notes = mutated([json.loads(line) for line in chunks[at][2].splitlines()], rng)
        lines = notes if isinstance(notes, list) else [notes]
        chunks[at] = Layout.NOTES_CHUNK, 0, b"".join(json.dumps(n).encode() + b"\n" for n in lines)
        analysis = analyze(path, framed(chunks), rng.choice(["evidence", "paper"]))
        assert analysis is None or analysis.events >= 0


@pytest.mark.parametrize(("count", "size"), [(2**32 - 1, 1), (1, 2**32 - 1)])
def test_a_chunk_beyond_the_limits_is_not_read(path, count, size):
    oversize = struct.pack("<IIII", Layout.EVENTS_CHUNK, count, size, 0)
    analysis = analyze(path, TRACE + oversize)
    assert "larger than the format allows" in analysis.recording.problems[0]


def test_calls_nested_beyond_the_limit(path):
    chunks = list(chunks_of(TRACE))
    entry = reader.Trace(RELEASED / "shop.atrace").tables.codes[0].entry
    enters = encoded([3 << 24 | entry, 0, 0, 0] * Layout.CHUNK_EVENTS)
    chunks[-1:-1] = [(Layout.EVENTS_CHUNK, Layout.CHUNK_EVENTS, enters)] * 5
    assert "nest" in analyze(path, framed(chunks)).recording.problems[0]


def test_a_damaged_analysis(path, rng):
    content = (RELEASED / "analysis.json").read_bytes()
    current = atomicinfer.analyze(RELEASED / "shop.atrace")
    refused = 0
    for _ in range(ROUNDS):
        for damaged in (
            flipped(content, rng),
            json.dumps(mutated(json.loads(content), rng)).encode(),
        ):
            path.write_bytes(damaged)
            try:
                comparison.compare(current, storage.load_analysis(path))
            except atomicinfer.Error:
                refused += 1
    assert refused
    path.write_bytes(b'{"format": "atomicinfer-analysis", "version": 1, "x": ' + b"[" * 100_000)
    with pytest.raises(atomicinfer.Error):
        storage.load_analysis(path)


def test_damaged_observations(path, rng):
    content = storage.encode_observations(workers.gather([RELEASED / "shop.atrace"], "paper"))
    header, packed = content[:12], zlib.decompress(content[12:])
    for _ in range(ROUNDS):
        assert analyze(path, content[: rng.randrange(12, len(content))]) is None
        # Past zlib's checksum, a change to a name or a count cannot be told from the truth.
        analyze(
            path, header + zlib.compress(flipped(packed, rng)), rng.choice(["evidence", "paper"])
        )
    assert analyze(path, header + zlib.compress(msgspec.msgpack.encode([[]]))) is None


def test_observations_that_unpack_beyond_the_limit(path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 1 << 16)
    header = storage.encode_observations(workers.gather([], "paper"))[:12]
    assert analyze(path, header + zlib.compress(bytes(1 << 22))) is None


def test_a_damaged_configuration(tmp_path, rng):
    good = b'[tool.atomicinfer]\nruns = 2\ninclude = ["a"]\nmax-size = "1M"\nrules = "paper"\n'
    values = ["[[1]]", "{a = 1}", "1e999", "nan", "1979-05-27", '"\\u0000"', "9" * 5000, "[" * 5000]
    damaged = [flipped(good, rng) for _ in range(ROUNDS * 5)]
    damaged += [
        f"[tool.atomicinfer]\n{k} = {v}".encode() for k in configuration.KEYS for v in values
    ]
    messages = []
    for content in damaged:
        (tmp_path / "pyproject.toml").write_bytes(content)
        try:
            configuration.load(tmp_path)
        except atomicinfer.Error as error:
            messages.append(str(error))
    assert len(messages) >= len(configuration.KEYS) * len(values)
    assert all("pyproject.toml" in message for message in messages)
