"""Prints the JSON Schema of analysis.json; `make schema` keeps the shipped copy current."""

import json
from typing import Any

import msgspec

from atomicinfer.infer.model import Analysis


def schema() -> dict[str, Any]:
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **msgspec.json.schema(Analysis),
    }


if __name__ == "__main__":
    print(json.dumps(schema(), indent=2))
