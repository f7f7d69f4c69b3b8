"""Outlines of OpenDocument's `.ods`, in which one element may stand for many repeated rows or cells."""

import itertools
from typing import IO
from xml.etree import ElementTree

from gtorch.io.outlines.outline import UNKNOWN_ERROR, Outline
from gtorch.io.text import UNCALCULATED

# An error that is repeated over more cells than this is not listed cell by cell, which bounds the memory used.
MAX_REPEATED_ERRORS = 2**20


def scan_workbook(content: IO[bytes]) -> dict[str, Outline]:
    """Return every sheet's outline, by the sheet's name, from the archive's `content.xml`."""
    outlines: dict[str, Outline] = {}
    outline = Outline()
    row = 0
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        tag = _without_namespace(element.tag)
        if event == "start" and tag == "table":
            outline = outlines.setdefault(_attributes(element).get("name", ""), Outline())
            row = 0
        elif event == "end" and tag == "table-row":
            n_rows = int(_attributes(element).get("number-rows-repeated", 1))
            _add_rows(outline, element, row, n_rows)
            row += n_rows
            element.clear()
    return outlines


def _add_rows(outline: Outline, row_element: ElementTree.Element, row: int, n_rows: int) -> None:
    """Record the cells of an element that stands for `n_rows` rows, from `row` on."""
    column = 0
    for cell in row_element:
        attributes = _attributes(cell)
        n_columns = int(attributes.get("number-columns-repeated", 1))
        n_cells = n_rows * n_columns
        error = _error_in(cell, attributes)
        if "value-type" in attributes or error:
            outline.add(row + n_rows - 1, column + n_columns - 1, count=n_cells)
            if error and n_cells <= MAX_REPEATED_ERRORS:
                cells = itertools.product(range(row, row + n_rows), range(column, column + n_columns))
                outline.errors |= dict.fromkeys(cells, error)
        n_rows_spanned = int(attributes.get("number-rows-spanned", 1))
        if n_rows_spanned > 1:
            outline.merged.append(((row, column), (row + n_rows_spanned - 1, column)))
        column += n_columns


def _error_in(cell: ElementTree.Element, attributes: dict[str, str]) -> str | None:
    """Return a cell's error, if any. A formula whose result is empty text has no value, but does have a paragraph."""
    if "value-type" in attributes and "error" in cell.attrib.values():
        return "".join(cell.itertext()).strip() or UNKNOWN_ERROR
    if "formula" not in attributes or any(name.endswith("value") for name in attributes):
        return None
    has_paragraph = cell.find("{*}p") is not None
    is_text = attributes.get("value-type", "string") == "string"
    return None if has_paragraph and is_text else UNCALCULATED


def _without_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_without_namespace(name): value for name, value in element.attrib.items()}
