"""Strict JSON, with the result's attributes and its rows."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gtorch.diagnostics import from_attributes
from gtorch.present.display import DisplayTable


def write(table: DisplayTable, path: Path) -> None:
    """Write `{"attributes": {...}, "rows": [{...}, ...]}`, with every digit."""
    frame = table.records()
    attributes = _json_object(table.source.attrs or frame.attrs)
    if isinstance(attributes.get("diagnostics"), str):
        # A dataset keeps them as JSON text, since a netCDF attribute cannot hold objects.
        attributes["diagnostics"] = [asdict(diagnostic) for diagnostic in from_attributes(attributes)]
    document = {"attributes": attributes, "rows": [_json_object(row) for row in frame.to_dict("records")]}
    path.write_text(json.dumps(document, indent=1, allow_nan=False, default=str) + "\n")


def _json_object(fields: dict[Any, Any]) -> dict[Any, Any]:
    return {name: _json_value(value) for name, value in fields.items()}


def _json_value(value: Any) -> Any:
    """Return a value that JSON can hold. It has no NaN and no infinity."""
    if isinstance(value, np.generic):
        value = value.item()
    if not isinstance(value, float) or math.isfinite(value):
        return value
    if math.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"
