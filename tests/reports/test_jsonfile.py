import json

import msgspec

from atomicinfer.infer.model import Analysis
from atomicinfer.reports import jsonfile


def test_reads_back_as_the_same_analysis_and_bytes(shop):
    data = jsonfile.render(shop)
    again = msgspec.json.decode(data, type=Analysis)
    assert again == shop
    assert jsonfile.render(again) == data


def test_is_indented_and_names_its_format_first(empty):
    data = jsonfile.render(empty)
    assert data.startswith(b'{\n  "format": "atomicinfer-analysis",\n  "version": 1,\n')
    assert data.endswith(b"}\n")
    assert json.loads(data)["atomic_sets"] == []


def test_control_characters_are_escaped_and_surrogates_spelled_out(awkward):
    data = jsonfile.render(awkward)
    assert data.isascii()
    assert b"\x1b" not in data
    (program,) = msgspec.json.decode(data, type=Analysis).recording.programs
    assert program == awkward.recording.programs[0].replace("\udc80", r"\udc80")
