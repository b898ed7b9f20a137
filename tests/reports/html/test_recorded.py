"""Clicking through the report of a real recording."""

import pytest
from playwright.sync_api import expect

PROGRAM = """
import threading

class Account:
    def __init__(self):
        self.balance = 0

    def deposit(self):
        before = self.balance  # <b>read</b></script>
        both_have_read.wait()
        self.balance = before + 1

Account.__qualname__ = "<b>Account</b>"
both_have_read = threading.Barrier(2)
account = Account()
threads = [threading.Thread(target=account.deposit, name=f"<b>teller {n}</b>") for n in (1, 2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
"""


def report_of(project):
    done = project.command("analyze", project.trace, "--html", "recorded.html")
    assert done.returncode == 0, done.stderr
    return (project.path / "recorded.html").read_text(encoding="utf-8")


def test_from_the_overview_to_the_line_and_back(project, visit):
    project.record(PROGRAM)
    page = visit(report_of(project))
    expect(page.locator("h1")).to_have_text("1 error")
    page.locator(".finding-link").click()
    expect(page.locator("h1")).to_have_text("Lost update")
    expect(page.locator(".lane-heads strong")).to_contain_text(["<b>teller", "<b>teller"])
    expect(page.locator(".lane-step").first).to_contain_text("# <b>read</b></script>")
    first, second = (step.bounding_box() for step in page.locator(".lane-step").all()[:2])
    assert first["x"] + first["width"] < second["x"]
    expect(page.locator(".stack")).to_contain_text(["deposit", "deposit"])
    expect(page.locator(".snippet code")).to_have_text("# atomicinfer: ignore[lost-update]")
    expect(page.locator("b")).to_have_count(0)

    page.locator("header .chip").click()
    expect(page.locator("h1")).to_contain_text("<b>Account</b>")
    page.locator(".line-finding").click()
    page.locator(".lane-step a.place").first.click()
    expect(page.locator(".line.current")).to_contain_text("before = self.balance")
    for link in page.locator("#sidebar a:visible").all():
        link.click()
        expect(link).to_have_attribute("aria-current", "page")
        expect(page.locator("b")).to_have_count(0)


@pytest.mark.parametrize("change", ["edit", "delete"])
def test_the_code_that_ran_is_shown_whatever_became_of_it(project, visit, change):
    project.record(PROGRAM)
    if change == "edit":
        project.write("app.py", "edited = True\n" * 30)
    else:
        (project.path / "app.py").unlink()
    page = visit(report_of(project), "#source?name=app.py&line=10")
    expect(page.locator(".line.current")).to_contain_text("self.balance = before + 1")
    expect(page.locator("main")).not_to_contain_text("edited")


ROWS = """
import sqlite3, threading

sqlite3.connect("db").executescript(
    "CREATE TABLE carts (size, total); INSERT INTO carts VALUES (0, 0); CREATE TABLE users (name)"
)

def shop():
    with sqlite3.connect("db") as db:
        if not db.execute("SELECT 1 FROM users WHERE name = 'ann'").fetchone():
            db.execute("INSERT INTO users (name) VALUES ('ann')")
    with sqlite3.connect("db") as db:
        (size,) = db.execute("SELECT size FROM carts").fetchone()
        db.execute("UPDATE carts SET size = ?, total = total + 5", (size + 1,))

threads = [threading.Thread(target=shop) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
"""


def test_tables_have_pages_of_their_own(project, visit):
    project.record(ROWS)
    page = visit(report_of(project))
    expect(page.locator("h1")).to_have_text("2 errors")
    for link in page.locator("#sidebar a:visible").all():
        link.click()
        expect(link).to_have_attribute("aria-current", "page")
    for at, table in enumerate(["carts", "users"]):
        page.locator("#sidebar a", has_text="Findings").click()
        page.locator(".finding-link").nth(at).click()
        page.locator("header .chip").click()
        expect(page.locator("h1")).to_have_text(table)
    page.keyboard.press("/")
    page.keyboard.type("carts")
    expect(page.locator("dialog[open]")).to_contain_text("Stored data")
