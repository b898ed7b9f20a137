import re

from msgspec.structs import replace

from atomicinfer.reports import html
from atomicinfer.reports.pagebuilder import build_page


def test_equal_analyses_give_equal_reports(shop):
    assert html.render(shop) == html.render(replace(shop))


def test_the_policy_allows_nothing_from_outside(shop):
    policy = re.search(r'Content-Security-Policy" content="(.*?)"', html.render(shop))[1]
    assert policy.startswith("default-src 'none';")
    assert "unsafe" not in policy


def test_users_text_cannot_leave_its_element(awkward):
    text = html.render(awkward).encode().decode()
    assert text.count("</script>") == 2
    assert "<!--" not in text
    assert text.replace("\n", "").isprintable()


def test_sources_never_come_from_disk(shop, tmp_path, monkeypatch):
    (tmp_path / "shop.py").write_text("changed_since = 1\n")
    monkeypatch.chdir(tmp_path)
    assert "changed_since" not in html.render(replace(shop, sources=()))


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
