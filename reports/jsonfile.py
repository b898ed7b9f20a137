"""`analysis.json`: the analysis itself, laid out for diffs."""

import json
import re
from typing import Final

import msgspec

from atomicinfer.infer.model import Analysis

_SURROGATE: Final = re.compile(r"[\ud800-\udfff]")
# JSON allows these raw, but they would act on a terminal that shows the file.
_CONTROL: Final = re.compile(r"[\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def render(analysis: Analysis) -> bytes:
    """Indented UTF-8, the same bytes for equal analyses."""
    text = json.dumps(msgspec.to_builtins(analysis), ensure_ascii=False, indent=2)
    text = _CONTROL.sub(lambda match: rf"\u{ord(match[0]):04x}", text)
    # Undecodable file names hold lone surrogates. Strict parsers refuse those even as escapes,
    # so they are spelled out.
    text = _SURROGATE.sub(lambda match: rf"\\u{ord(match[0]):04x}", text)
    return f"{text}\n".encode()
