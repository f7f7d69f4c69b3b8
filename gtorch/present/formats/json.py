"""JSON, with the result's attributes and its rows."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gtorch.present.model import Table


def _as_json(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and not np.isfinite(cell):
        return None if np.isnan(cell) else "Infinity" if cell > 0 else "-Infinity"
    return cell


def write(table: Table, path: Path) -> None:
    rows = [{name: _as_json(cell) for name, cell in row.items()} for row in table.records().to_dict("records")]
    attributes = {name: _as_json(value) for name, value in (table.source.attrs or table.records().attrs).items()}
    path.write_text(json.dumps({"attributes": attributes, "rows": rows}, indent=1, allow_nan=False, default=str) + "\n")
