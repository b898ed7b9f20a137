import json

from atomicinfer.reports import sarif


def test_a_file_name_that_is_not_utf_8_keeps_its_bytes(awkward):
    (result,) = json.loads(sarif.render(awkward))["runs"][0]["results"]
    assert result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"].endswith("%80.py")
