import json
import re

from msgspec.structs import replace

from atomicinfer.reports.html import decorators, document
from atomicinfer.reports.html.pagebuilder import build_page


def test_equal_analyses_give_equal_reports(shop):
    assert document.render(shop) == document.render(replace(shop))


def test_the_policy_allows_nothing_from_outside(shop):
    policy = re.search(r'Content-Security-Policy" content="(.*?)"', document.render(shop))[1]
    assert policy.startswith("default-src 'none';")
    assert "unsafe" not in policy


def test_users_text_cannot_leave_its_element(awkward):
    text = document.render(awkward).encode().decode()
    assert text.count("</script>") == 2
    assert "<!--" not in text
    assert text.replace("\n", "").isprintable()


def test_sources_never_come_from_disk(shop, tmp_path, monkeypatch):
    (tmp_path / "shop.py").write_text("changed_since = 1\n")
    monkeypatch.chdir(tmp_path)
    assert "changed_since" not in document.render(replace(shop, sources=()))


def test_the_matrix_lists_own_methods_in_source_order_then_outsiders(shop):
    page = build_page(shop)
    (cart,) = (owner for owner in page.owners if owner.name == "shop.Cart")
    writes = [
        (page.functions[row.function].name, [page.fields[each].label for each in row.writes])
        for row in cart.matrix
    ]
    assert writes == [
        ("shop.Cart.add", ["items", "total"]),
        ("shop.Cart.merge", ["items", "total"]),
        ("shop.Cart.label", ["_Cart__views"]),
        ("tools.audit.audit", []),
    ]


def test_owners_that_are_only_named_still_get_a_page(shop):
    names = [owner.name for owner in build_page(replace(shop, owners=())).owners]
    assert names == [owner.name for owner in shop.owners]


def test_annotations_are_written_as_decorators(shop):
    assert decorators.suggest(shop) == {
        "shop.Cart": [
            (None, ['@atomic_set("_Cart__views")', '@atomic_set("items", "total")']),
            ("shop.Cart.merge", ['@unit_for("other", "items")']),
        ],
        "shop.Store": [
            (
                None,
                [
                    '@atomic_set("cart", "saved")',
                    '@alias("cart", "items")',
                    '@alias("saved", "_Cart__views", "items", elements=True)'
                    "  # Several sets match: keep one, or merge them.",
                ],
            )
        ],
    }


def test_a_backslash_is_not_taken_for_an_escape(shop):
    source = replace(shop.sources[0], text='path = "a\\n\\u0007"\t\x07')
    text = document.render(replace(shop, sources=(source,)))
    data = json.loads(re.search(r'application/json">(.*?)</script>', text)[1])
    (shown,) = data["files"][0]["lines"]
    assert shown == 'path = "a\\n\\u0007"\t\\x07'


def test_only_brief_methods_that_use_a_set_are_units_of_work(planned):
    suggestions = [each for own in decorators.suggest(planned).values() for each in own]
    assert [each for each in suggestions if each.method] == [
        ("shop.Cart.add", ["@unit_of_work"]),
        ("shop.Cart.merge", ["@unit_of_work", '@unit_for("other", "items")']),
    ]


def test_a_guard_gives_a_page_to_whatever_holds_its_function(planned):
    kinds = {"shop.Cart": "class", "shop.make_counter": "function", "shop": "module"}
    guards = tuple(
        replace(guard, function=name, position=replace(guard.position, function=name))
        for guard in planned.guards[:1]
        for name in ("shop.Cart.merge", "shop.make_counter.<locals>.bump", "shop.make_counter")
    )
    bare = {"rules": "evidence", "complete": True, "events": 1, "recording": planned.recording}
    page = build_page(type(planned)(**bare, guards=guards, sources=planned.sources))
    assert {owner.name: owner.kind for owner in page.owners} == kinds


def test_a_modules_globals_are_not_blamed_for_its_functions(project):
    analysis = project.analyze("""
        import threading
        class Account: balance = 0
        account, met = Account(), threading.Barrier(2)
        def deposit():
            before = account.balance; met.wait(); account.balance = before + 1
        threads = [threading.Thread(target=deposit) for _ in range(2)]
        [each.start() for each in threads], [each.join() for each in threads]
    """)
    page = build_page(analysis, "analyze")
    assert "app" in [each.name for each in page.owners]
    assert [page.owners[at].name for at in page.findings[0].owners] == ["app.Account"]
