import io

import pytest
from msgspec.structs import replace
from rich.console import Console

from atomicinfer.reports.terminal import summarize


def summary(analysis, encoding="utf-8", terminal=False):
    file = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    summarize(analysis, Console(file=file, width=80, force_terminal=terminal))
    file.seek(0)
    return file.read()


def test_lists_each_kind_of_annotation_with_its_line(shop):
    text = summary(shop)
    assert "5 atomic sets, 3 with no guard\n48,211 events, 4 threads, 1 run," in text
    assert "  shop.Cart {items, total} (shop.py:8)\n    guarded by _lock, high confidence\n" in text
    assert "  shop {orders} (shop.py:50)\n    no guard, medium confidence\n" in text
    assert "  shop.Store.cart -> shop.Cart {items, total} (shop.py:48)\n" in text
    assert "ignore the alias, pick one set, or merge the sets\n  shop.Store.saved" in text
    assert "  shop.Cart.merge(other) for shop.Cart {items, total} (shop.py:23)\n" in text
    assert "(shop.py:46)\n    another thread wrote it meanwhile at shop.py:53\n" in text
    assert "What to try" not in text


@pytest.mark.parametrize("name", ["shop", "empty", "incomplete", "large"])
def test_is_short_and_fits_80_columns(name, request):
    lines = summary(request.getfixturevalue(name)).splitlines()
    assert len(lines) < 40
    assert all(len(line) <= 80 and line == line.rstrip() for line in lines)


def test_long_lists_are_cut(large):
    text = " ".join(summary(large).split())
    assert "pending_items_5 and 1 more}" in text
    assert text.endswith("and 992 more")


def test_a_long_path_is_never_broken(shop):
    path = "deep/" * 20 + "shop.py"
    moved = replace(shop, owners=tuple(replace(owner, file=path) for owner in shop.owners))
    assert f"({path}:8)" in summary(moved)


@pytest.mark.parametrize(
    ("shared", "headline"), [(0, "nothing was shared"), (3, "no atomic sets were found in 3")]
)
def test_a_run_without_sets_says_what_to_try(empty, shared, headline):
    text = summary(replace(empty, recording=replace(empty.recording, shared_objects=shared)))
    assert headline in text.splitlines()[0].lower()
    for hint in ("--include NAME", "at least two threads", "--runs"):
        assert hint in text


def test_an_incomplete_analysis_gives_its_reasons(incomplete, shop):
    assert "incomplete\n  - Process 41 was killed" in summary(incomplete)
    assert "ended without closing" in summary(replace(shop, complete=False))
    assert "incomplete" not in summary(shop)


@pytest.mark.parametrize("terminal", [False, True])
def test_users_text_stays_text(awkward, terminal):
    text = summary(awkward, terminal=terminal)
    assert "[bold" in text
    assert r"red]:smile:`&amp;#?\x1b[2J\x9b\x07\r\u202e\udc80" in text
    assert "\x1b[2J" not in text
    assert terminal or text.replace("\n", "").isprintable()


def test_an_alarm_shows_the_lines_of_both_threads_in_order(project):
    project.write(
        "app.py",
        """
        import threading
        lock, total = threading.Lock(), 0
        def add():
            global total
            with lock:
                seen = total
                total = seen + 1
        def reset():
            global total
            total = 0
        threads = [threading.Thread(target=job) for job in (add, add, reset)]
        [thread.start() for thread in threads]
        """,
    )
    assert (
        "  Thread A reads app.total, holding app.lock\n    app.py:6  | seen = total\n"
        "  Thread B writes app.total, holding no lock\n    app.py:10 | total = 0\n"
        "  Thread A writes app.total, holding app.lock\n    app.py:7  | total = seen + 1\n"
    ) in project.command("run", "app.py").stdout


def test_a_clean_run_says_so_and_what_it_could_not_see(shop):
    recording = replace(shop.recording, single_threaded=("shop.Cart.clear",))
    text = " ".join(summary(replace(shop, rules="evidence", recording=recording)).split())
    assert text.startswith("No findings; 5 atomic sets")
    assert "1 method that ran in one thread at most: Cart.clear." in text
    assert "No findings" not in summary(replace(shop, rules="paper"))


def test_names_survive_an_ascii_pipe(shop):
    assert r"shop.caf\xe9" in summary(replace(shop, non_atomic=("shop.café",)), "ascii")


def test_guards_come_before_suggestions(planned):
    text = summary(planned).partition("Method guards\n")[2]
    assert text.startswith("  shop.Store.serve (shop.py:46)\n    waits until self.closing\n")
    assert "  shop.Cart.merge (shop.py:23)\n    suggested: only ever after add\n\n" in text
