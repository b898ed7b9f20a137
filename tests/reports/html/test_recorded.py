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
