"""`report.html`: one file that needs no server and no network.

The file holds the page's data as JSON, and scripts that draw one view of it at a time. So its size
follows the code, and the browser never lays out more than one owner.
"""

import base64
import hashlib
import json
import re
from functools import cache
from html import escape
from pathlib import Path
from string import Template
from typing import Final

import msgspec

from atomicinfer.infer.model import Analysis
from atomicinfer.reports.advice import Command
from atomicinfer.reports.html.page import Page
from atomicinfer.reports.html.pagebuilder import build_page
from atomicinfer.reports.text import HIDDEN, visible

_STYLES: Final = (
    "theme.css",
    "layout.css",
    "widgets.css",
    "views.css",
    "source.css",
    "findings.css",
    "graph.css",
    "dialogs.css",
)
# Joined into one module, since a page on file:// cannot import. Each uses only those before it.
_SCRIPTS: Final = (
    "dom.js",
    "data.js",
    "routes.js",
    "widgets.js",
    "findings.js",
    "copy.js",
    "graph.js",
    "search.js",
    "highlight.js",
    "listing.js",
    "fields.js",
    "aliases.js",
    "matrix.js",
    "lock-plan.js",
    "guards.js",
    "view-findings.js",
    "view-finding.js",
    "view-graphs.js",
    "view-overview.js",
    "view-owner.js",
    "view-safety.js",
    "view-source.js",
    "sidebar.js",
    "theme.js",
    "keys.js",
    "main.js",
)
# The characters of a JSON text that may be hidden ones: those escaped, and those left raw.
_SPECIAL: Final = re.compile(rf"\\(?:u....|.)|{HIDDEN.pattern}")


def render(analysis: Analysis, command: Command = "run") -> str:
    """The report, to be written as UTF-8."""
    page = build_page(analysis, command)
    style, script = _bundle(_STYLES), _bundle(_SCRIPTS)
    return Template(_read("report.html")).substitute(
        title=escape(visible(page.title)),
        headline=escape(page.headline),
        policy=_policy(style, script),
        style=style,
        script=script,
        data=_embed(page),
    )


def _read(name: str) -> str:
    return (Path(__file__).with_name("assets") / name).read_text(encoding="utf-8")


def _bundle(names: tuple[str, ...]) -> str:
    return "".join(f"\n/* {name} */\n{_read(name)}" for name in names)


def _policy(style: str, script: str) -> str:
    """Allow our own style and script, no requests, and no way to turn a string into markup."""
    return (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _embed(page: Page) -> str:
    """JSON that cannot end its script element or open a comment in it."""
    text = json.dumps(msgspec.to_builtins(page), ensure_ascii=False, separators=(",", ":"))
    # Done once for the whole page, so that no new kind of text can be forgotten.
    return _SPECIAL.sub(lambda match: _spelled(match[0]), text).replace("<", r"\u003c")


@cache
def _spelled(character: str) -> str:
    return json.dumps(visible(json.loads(f'"{character}"')))[1:-1]
