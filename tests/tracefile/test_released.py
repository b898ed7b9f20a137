"""Files of every released format version must open, whole. Never regenerate them."""

import json
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

import atomicinfer
from atomicinfer.infer.checking import comparison
from atomicinfer.infer.formats import storage
from atomicinfer.tracefile import listing, reader
from support import alarms, sets_of

VERSION_1 = Path(__file__).parent / "version1"
VERSION_2 = Path(__file__).parent / "version2"
VERSION_3 = Path(__file__).parent / "version3"


def test_a_version_1_trace():
    analysis = atomicinfer.analyze(VERSION_1 / "shop.atrace")
    events = list(listing.records(reader.Trace(VERSION_1 / "shop.atrace")))
    assert analysis.complete
    assert analysis.events == len(events) == storage.load_analysis(VERSION_1).events
    assert ["items", "total"] in sets_of(analysis, "shop.Cart")
    assert sorted(finding.kind for finding in alarms(analysis)) == ["lock-order", "missing-lock"]
    assert "class Cart" in analysis.sources[0].text


@pytest.mark.parametrize("rules", ["evidence", "paper"])
def test_version_1_observations(rules):
    saved = atomicinfer.analyze(VERSION_1 / "shop.seen", rules=rules)
    fresh = atomicinfer.analyze(VERSION_1 / "shop.atrace", rules=rules)
    # Version 1 does not say where threads can switch.
    findings = tuple(replace(each, needs_free_threading=False) for each in fresh.findings)
    assert saved == replace(fresh, findings=findings)
    assert saved.atomic_sets


def assert_contains(whole, part):
    if isinstance(part, dict):
        for key, value in part.items():
            assert_contains(whole[key], value)
    elif isinstance(part, list):
        for each, value in zip(whole, part, strict=True):
            assert_contains(each, value)
    else:
        assert whole == part


@pytest.mark.parametrize("trace", [VERSION_1 / "shop.atrace", VERSION_2 / "till.atrace"])
def test_an_analysis(trace):
    path = trace.with_name("analysis.json")
    accepted = storage.load_analysis(path)
    assert_contains(msgspec.to_builtins(accepted), json.loads(path.read_text()))
    assert comparison.compare(atomicinfer.analyze(trace), accepted) == ([], [])


@pytest.mark.parametrize("name", ["till.atrace", "till.seen"])
def test_version_2(name):
    analysis = atomicinfer.analyze(VERSION_2 / name)
    assert analysis.complete
    assert analysis.events == storage.load_analysis(VERSION_2).events
    assert sorted((finding.kind, *finding.fields) for finding in alarms(analysis)) == [
        ("lost-update", "till.Till.cash"),
        ("lost-update", "till.Till.sales"),
        ("wait-under-lock", "till.Till.lock"),
    ]


@pytest.mark.parametrize("name", ["kiosk.atrace", "kiosk.seen"])
def test_version_3(name):
    path = VERSION_3 / "analysis.json"
    accepted = storage.load_analysis(path)
    assert_contains(msgspec.to_builtins(accepted), json.loads(path.read_text()))
    analysis = atomicinfer.analyze(VERSION_3 / name, audit="kiosk", isolation="serializable")
    assert (analysis.complete, analysis.events) == (True, accepted.events)
    assert [(each.kind, each.fields, each.is_in_requests) for each in alarms(analysis)] == [
        ("store-lost-update", ("stock.n",), True)
    ]
    assert comparison.compare(analysis, accepted) == ([], [])


@pytest.mark.parametrize("release", ["version1", "version2", "version3"])
@pytest.mark.parametrize(
    ("old", "new", "status"),
    [
        ("", "", 0),
        ("import threading", "# A remark.\nimport threading", 0),
        ("with self.lock:", "if True:", 1),
    ],
    ids=["unchanged", "moved", "broken"],
)
def test_check_accepts_what_a_release_accepted(project, release, old, new, status):
    """Each release wrote its accepted.json from shelf.py, and its own `check` passed."""
    here = Path(__file__).parent
    project.write("shelf.py", (here / "shelf.py").read_text().replace(old, new))
    project.record(Path("shelf.py"), "--no-jitter")
    done = project.command("check", project.trace, "--against", here / release / "accepted.json")
    assert done.returncode == status, done.stdout
