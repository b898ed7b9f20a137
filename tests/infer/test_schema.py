import json
from importlib.resources import files

import jsonschema
import msgspec
import pytest

from atomicinfer.infer.formats.schema import schema
from support import SAMPLES

SHIPPED = json.loads(files("atomicinfer.infer").joinpath("analysis.schema.json").read_text())


@pytest.mark.skipif(msgspec.__version__.startswith("0.18"), reason="it words defaults otherwise")
def test_the_shipped_schema_is_current():
    assert json.loads(json.dumps(schema())) == SHIPPED, "run: make schema"


def test_a_real_analysis_fits_it(project):
    project.command("run", "--json", "analysis.json", SAMPLES / "windows.py")
    analysis = json.loads((project.path / "analysis.json").read_text())
    assert analysis["aliases"]
    jsonschema.validate(analysis, SHIPPED)
