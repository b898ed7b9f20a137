"""`report.html`: one file that needs no server and no network.

The file holds the page's data as JSON, and scripts that draw one view of it at a time. So its size
follows the code, and the browser never lays out more than one owner.
"""

import base64
import hashlib
import json
from importlib.resources import files
from typing import Final

import jinja2
import msgspec

from atomicinfer.infer.model import Analysis
from atomicinfer.reports.page import Page
from atomicinfer.reports.pagebuilder import build_page
from atomicinfer.reports.text import visible

_STYLES: Final = ("theme.css", "layout.css", "widgets.css", "views.css", "source.css")
# Joined into one module, since a page on file:// cannot import. Each uses only those before it.
_SCRIPTS: Final = (
    "dom.js",
    "data.js",
    "routes.js",
    "widgets.js",
    "listing.js",
    "fields.js",
    "aliases.js",
    "matrix.js",
    "view-overview.js",
    "view-owner.js",
    "view-source.js",
    "sidebar.js",
    "theme.js",
    "main.js",
)


def render(analysis: Analysis) -> str:
    """The report, to be written as UTF-8."""
    page = build_page(analysis)
    style, script = _bundle(_STYLES), _bundle(_SCRIPTS)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, keep_trailing_newline=True
    )
    return environment.from_string(_read("templates", "report.html")).render(
        title=visible(page.title),
        headline=page.headline,
        policy=_policy(style, script),
        style=style,
        script=script,
        data=_embed(page),
    )


def _read(folder: str, name: str) -> str:
    return (files("atomicinfer.reports") / folder / name).read_text(encoding="utf-8")


def _bundle(names: tuple[str, ...]) -> str:
    return "".join(f"\n/* {name} */\n{_read('assets', name)}" for name in names)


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
    data = _all_visible(msgspec.to_builtins(page))
    return json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", r"\u003c")


def _all_visible(value: object) -> object:
    # Done once for the whole page, so that no new kind of text can be forgotten.
    if isinstance(value, str):
        return visible(value)
    if isinstance(value, list | tuple):
        return [_all_visible(item) for item in value]
    if isinstance(value, dict):
        return {key: _all_visible(item) for key, item in value.items()}
    return value
