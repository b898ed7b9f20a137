"""Prints the JSON Schema of analysis.json; `make schema` keeps the shipped copy current."""

import json
from typing import Any

import msgspec

from atomicinfer.infer.model import Analysis
from atomicinfer.infer.rules.kinds import KINDS


def schema() -> dict[str, Any]:
    found = msgspec.json.schema(Analysis)
    found["$defs"]["Finding"]["properties"]["kind"] = {"enum": sorted(KINDS)}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **found}


if __name__ == "__main__":
    print(json.dumps(schema(), indent=2))
