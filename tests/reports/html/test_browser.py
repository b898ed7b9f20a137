"""Clicking through reports. `visit` also fails each test on a console error or a request."""

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from atomicinfer.infer import model
from atomicinfer.reports import safety
from atomicinfer.reports.text import visible

CART = "#owner?name=shop.Cart"
STORE = "#owner?name=shop.Store"


def each_view(page):
    page.keyboard.press("j")
    yield
    for link in page.locator("#sidebar a").all():
        page.goto(link.evaluate("link => link.href"))
        expect(link).to_have_attribute("aria-current", "page")
        yield


def test_the_overview_shows_guards_and_trust(visit, shop):
    page = visit(shop)
    expect(page.locator("h1")).to_have_text("5 atomic sets, 3 with no guard")
    expect(page.locator(".summary li", has_text="items")).to_have_text("S3itemstotal_lockhigh")
    expect(page.locator(".summary").last).to_contain_text("shop.Store")
    page.get_by_role("link", name="Cart.clear").click()
    expect(page.locator(".line.current")).to_contain_text("def clear")


def test_an_owner_shows_its_annotations(visit, shop):
    page = visit(shop, CART)
    for text in ("add, merge use items total", "of its parameter other", "Constants"):
        expect(page.locator(".owner-details")).to_contain_text(text)
    row = page.locator(".matrix tr", has_text="label").locator("td")
    expect(row).to_have_text(["RW", "", "R", "R"])
    row.first.get_by_role("link").click()
    expect(page.locator(".line.current")).to_contain_text("self.__views += 1")


def test_an_ambiguous_alias_is_put_as_a_choice(visit, shop):
    page = visit(shop)
    page.get_by_role("link", name="shop.Store.saved").click()
    expect(page.locator(".selected .options strong")).to_have_text(["Ignore", "Pick one", "Merge"])
    page.locator(".choices a").last.click()
    expect(page.locator(".set.selected")).to_have_attribute("data-set", "shop.Cart#items")


def test_a_witness_quotes_both_lines(visit, shop):
    quotes = visit(shop, STORE).locator(".witness .quote")
    expect(quotes).to_have_text(["while not self.closing:", "self.closing = True"])


@pytest.mark.parametrize("width", [1440, 360])
def test_source_and_fields_link_both_ways(visit, shop, width):
    page = visit(shop, CART, width)
    page.locator('[data-line="21"] .mark').click()
    field = page.locator('[data-field="shop.Cart.total"]')
    expect(field.locator("summary")).to_be_in_viewport()
    expect(page.locator(".line.related")).to_have_count(4)
    field.get_by_role("link", name="audit.py:2").click()
    expect(page.locator(".line.current")).to_contain_text("total = cart.total")
    expect(page.locator(".line.current")).to_be_in_viewport()
    page.go_back()
    expect(page.locator(".line.current")).to_have_attribute("data-line", "21")


def test_an_access_that_does_not_name_its_field_is_marked(visit, shop):
    stray = replace(shop.accesses[0], field="shop.Cart.total")
    page = visit(replace(shop, accesses=(stray,)), CART)
    expect(page.locator(".unnamed .mark")).to_have_text("total")


def test_folds_and_deep_links_open_hidden_lines(visit, shop):
    page = visit(shop, f"{CART}&file=shop.py&line=61")
    expect(page.locator(".line.current")).to_be_in_viewport()
    page.get_by_role("button", name="Show lines 1").click()
    expect(page.locator(".line").first).to_contain_text("A shop whose")


@pytest.mark.parametrize(
    ("fragment", "title"),
    [
        ("#owner?name=gone", "Not in this report"),
        ("#constructor?%=%E0", "Not in this report"),
        (f"{CART}&file=shop.py&line=1.5&set=gone", "shop.Cart"),
        ("#source?name=shop.py&line=9999", "shop.py"),
    ],
)
def test_stale_links_do_no_harm(visit, shop, fragment, title):
    expect(visit(shop, fragment).locator("h1")).to_have_text(title)


def test_works_by_keyboard(visit, shop):
    page = visit(shop, "#owner?name=shop")
    page.keyboard.press("]")
    expect(page.locator("h1")).to_have_text("shop.Cart")
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".line.current")).to_contain_text("__views")
    page.keyboard.press("Enter")
    expect(page.locator("details[open]")).to_have_count(0)


def test_the_theme_follows_the_system_until_chosen(visit, shop):
    page = visit(shop, color_scheme="dark")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Light theme").click()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_every_view_fits_a_narrow_screen(visit, flawed):
    page = visit(flawed, width=320)
    for _ in each_view(page):
        for selector in ("html", "main"):
            assert page.locator(selector).evaluate("e => e.scrollWidth <= e.clientWidth")
    page.get_by_role("button", name="Menu").click()
    page.locator("#sidebar").get_by_role("link", name="Store").click()
    expect(page.get_by_role("heading", name="shop.Store")).to_be_visible()


def test_missing_sources_leave_the_rest(visit, flawed):
    page = visit(replace(flawed, sources=()), STORE)
    expect(page.locator(".missing")).to_contain_text("was not recorded")
    expect(page.locator(".witness")).to_contain_text("shop.py:53")
    for _ in each_view(page):
        expect(page.locator(".line")).to_have_count(0)


def test_nothing_shared_says_what_to_try(visit, empty):
    page = visit(empty)
    expect(page.locator("h1")).to_have_text("Nothing was shared between threads")
    expect(page.locator(".tries li")).to_contain_text(
        ["--audit", "--include NAME", "two threads", "--runs"]
    )
    page.keyboard.press("f")
    expect(page.locator(".all-clear")).to_contain_text("look for no findings")


def test_an_incomplete_analysis_says_why(visit, incomplete):
    page = visit(incomplete)
    expect(page.locator(".banner")).to_be_in_viewport()
    expect(page.get_by_text("Process 41 was killed")).to_be_visible()


def test_users_text_stays_text(visit, awkward):
    page = visit(awkward)
    text = visible(awkward.recording.programs[0])
    for _ in each_view(page):
        expect(page.locator("main")).to_contain_text(text)
        expect(page.locator("b")).to_have_count(0)
    expect(page.locator(".line .text")).to_have_text([r"# \x0c\u2028", f"# {text}"])


def test_500_classes_stay_small_and_draw_little(visit, large, tmp_path):
    page = visit(large)
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
    assert page.locator("main *").count() < 2000
    page.get_by_role("button", name="Show 475 more").click()
    page.locator(".summary h3 a").last.click()
    expect(page.locator("h1")).to_contain_text("InventoryService499")
    expect(page.get_by_text("Too many edges to draw")).to_be_visible()
    assert page.locator("main *").count() < 2000
    page.goto(page.url.partition("#")[0] + "#source?name=warehouse/services.py&line=30000")
    expect(page.locator(".line.current")).to_be_in_viewport()
    assert page.locator(".line").count() < 2100


def test_findings_lead_the_overview_and_rank_the_owners(visit, flawed):
    page = visit(flawed)
    expect(page.locator("h1")).to_have_text("1 error, 1 warning and 1 note")
    expect(page.locator(".finding-link strong:visible")).to_have_text(
        ["Lock-order cycle", "Lost update", "Unlocked access"]
    )
    expect(page.locator(".summary h3 a")).to_have_text(
        ["shop.Store", "shop.Cart", "shop", "shop.make_counter"]
    )


def test_a_suppressed_finding_is_apart_and_unmarked(visit, flawed):
    page = visit(flawed, "#source?name=shop.py")
    expect(page.locator('[data-line="50"] .line-finding')).to_have_text("Lost update")
    expect(page.locator('[data-line="30"] a.line-flag')).to_have_count(0)
    page.keyboard.press("f")
    page.get_by_text("1 suppressed finding").click()
    page.locator(".suppressed .finding-link").click()
    expect(page.locator(".title-row")).to_contain_text("Suppressed")


def test_filters_combine_and_survive_a_reload(visit, flawed):
    page = visit(flawed, "#findings")
    titles = page.locator(".finding-link strong:visible")
    page.get_by_label("Evidence").select_option("Predicted")
    expect(titles).to_have_text(["Lock-order cycle", "Unlocked access"])
    page.locator("[name=severity]").select_option("Note")
    page.reload()
    expect(titles).to_have_text(["Unlocked access"])
    page.get_by_label("Kind").select_option("Lost update")
    page.get_by_role("link", name="Clear the filters").click()
    page.get_by_label("Text").fill("ORDERS")
    expect(titles).to_have_text(["Lost update"])


def test_search_and_help_work_by_keyboard(visit, flawed):
    page = visit(flawed)
    page.keyboard.press("?")
    expect(page.get_by_role("dialog")).to_contain_text("Next finding")
    page.keyboard.press("Escape")
    page.keyboard.press("/")
    page.keyboard.type("cart total")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator(".field.selected")).to_have_attribute("data-field", "shop.Cart.total")
    for key, title in [("j", "Lock-order cycle"), ("j", "Lost update"), ("k", "Lock-order cycle")]:
        page.keyboard.press(key)
        expect(page.locator("h1")).to_have_text(title)


def test_graphs_mark_cycles_and_lead_to_owners(visit, flawed):
    page = visit(flawed, "#locks")
    expect(page.locator(".arrow.marked")).to_have_count(2)
    expect(page.locator(".edges").get_by_text("In a cycle")).to_have_count(2)
    page.keyboard.press("a")
    expect(page.locator(".arrow.dashed text")).to_have_text("saved[…]")
    page.locator(".node", has_text="Cart").click()
    expect(page.locator("h1")).to_have_text("shop.Cart")


def test_annotations_are_copied_without_their_context(visit, shop):
    page = visit(shop, CART, permissions=["clipboard-read", "clipboard-write"])
    button = page.locator(".snippet", has_text="def merge").get_by_role("button")
    button.click()
    expect(button).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == '@unit_for("other", "items")'


def test_a_set_that_no_threads_compete_for_is_no_worry(visit, shop):
    calm = tuple(replace(access, contended=False) for access in shop.accesses)
    page = visit(replace(shop, accesses=calm))
    expect(page.get_by_text("Uncontended")).to_have_count(3)
    expect(page.locator(".unguarded")).to_have_count(0)


def test_views_are_drawn_with_their_lock_plan(visit, planned):
    page = visit(planned, CART)
    expect(page.locator(".node text")).to_have_text(["add", "label", "read"])
    expect(page.locator(".arrow text")).to_have_text(["L1", "L1", "L2"])
    expect(page.locator(".arrow polygon")).to_have_count(0)
    expect(page.locator(".lock-plan thead th")).to_have_text(["View", "L1 read-write", "L2 plain"])
    expect(page.locator(".lock-plan td")).to_have_text(["write", "", "", "lock", "read", ""])
    page.locator(".node", has_text="add").click()
    selected = page.locator(".held-view.selected")
    expect(selected.locator("dt")).to_have_text(["Held by", "Writes", "Excludes"])
    expect(selected.locator("dd")).to_have_text(["add, merge", "itemstotal", "itself, read"])


def test_a_guard_is_copied_and_leads_to_its_wait(visit, planned):
    page = visit(planned, STORE, permissions=["clipboard-read", "clipboard-write"])
    card = page.locator(".method-guard:not(.suggested)")
    card.get_by_role("button").click()
    expect(card.get_by_role("button")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == planned.guards[1].declaration
    card.locator("a.place").click()
    expect(page.locator(".line.current")).to_contain_text("while not self.closing")
    page.keyboard.press("[")
    expect(page.locator(".method-guard.suggested .evidence")).to_have_text("Suggestion")
    expect(page.locator(".annotations code").first).to_contain_text("unit_for, unit_of_work")


def test_a_guard_shows_where_there_is_no_set(visit, planned):
    page = visit(planned)
    page.locator(".method-guards").get_by_role("link", name="audit.audit").click()
    expect(page.locator(".owner-details > header")).to_contain_text("tools.auditModule globals")
    expect(page.locator(".method-guard")).to_contain_text("Waits until total >= 0")
    expect(page.locator(".line.current")).to_contain_text("assert total >= 0")


def test_a_finding_can_have_one_party(visit, planned):
    page = visit(planned, width=320)
    page.keyboard.press("j")
    expect(page.locator("h1")).to_have_text("Unchecked wait")
    expect(page.get_by_role("heading", name="How the thread got there")).to_be_visible()
    for _ in each_view(page):
        assert page.locator("main").evaluate("e => e.scrollWidth <= e.clientWidth")


def test_an_audit_is_copied_as_markdown(visit, shop):
    verdict = model.Verdict("shop.Cart", "class", "unsafe", "a line\nbreak")
    audit = model.Audit(model.Scope(("shop",)), (verdict,), 2, ("shop.idle",))
    page = visit(
        replace(shop, audit=audit), "#safety", permissions=["clipboard-read", "clipboard-write"]
    )
    page.get_by_role("button", name="Copy as Markdown").click()
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied == safety.markdown(audit)
    assert copied.splitlines()[:2] == ["## Thread safety of shop", ""]


def test_without_a_clipboard_the_text_is_selected(visit, shop):
    page = visit(shop, CART)
    page.evaluate("Object.defineProperty(navigator, 'clipboard', {})")
    button = page.locator(".snippet", has_text="def merge").get_by_role("button")
    button.click()
    expect(button).to_have_text("Selected")
    assert page.evaluate("getSelection().toString()") == '@unit_for("other", "items")'


def test_the_buttons_of_the_frame(visit, flawed):
    page = visit(flawed)
    page.get_by_role("button", name="Keys").click()
    expect(page.get_by_role("dialog")).to_contain_text("Next finding")
    page.get_by_role("button", name="Close").click()
    expect(page.get_by_role("dialog")).to_have_count(0)
    page.get_by_role("button", name="Search").click()
    expect(page.get_by_role("dialog").locator("input")).to_be_focused()
    page.keyboard.press("Escape")
    page.get_by_role("button", name="Skip to content").press("Enter")
    assert page.evaluate("document.querySelector('main').contains(document.activeElement)")


def test_a_graph_that_is_too_wide_can_be_fitted(visit, flawed):
    page = visit(flawed, "#locks", width=320)
    button, picture = page.locator(".graph-figure > button"), page.locator(".graph-frame > svg")
    expect(button).to_be_visible()
    widths = {}
    for _ in range(2):
        widths[button.inner_text()] = picture.bounding_box()["width"]
        button.click()
    assert widths["Actual size"] <= 320 < widths["Fit to view"]


def test_a_proof_leads_and_what_held_takes_one_line(visit, flawed):
    first, second, third = flawed.findings
    proof = model.Proof(("A runs f up to its step", "B runs f to its end"), {}, {}, (), "")
    findings = (
        replace(first, confirmation=model.Confirmation("failed", "`<b>` ends as 1"), proof=proof),
        replace(second, confirmation=model.Confirmation("reached", "it held in 3 interleavings")),
        replace(third, confirmation=model.Confirmation("not-reached", "f did not run")),
    )
    page = visit(replace(flawed, findings=findings), "#findings")
    rows = page.locator(".finding-row:visible")
    expect(rows).to_contain_text(["<b> ends as 1", "held in 3 interleavings", "f did not run"])
    expect(rows.nth(1).locator("p")).to_have_count(0)
    rows.first.locator(".finding-link").click()
    expect(page.locator("section h2").first).to_have_text("The proof")
    expect(page.locator(".outcome li")).to_have_text(list(proof.turns))
