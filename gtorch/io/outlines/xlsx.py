"""Outlines of Excel's `.xlsx` and `.xlsm`, which are zipped XML.

A sheet holds `<row>`s of `<c>`ells. A cell has its address in the attribute `r` and its type in `t`. It may hold a
formula `<f>`, and a value `<v>` or an inline string `<is>`.
"""

from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from gtorch.io.outlines.outline import Outline, column_index
from gtorch.io.text import UNCALCULATED

ERROR_TYPE = "e"
TEXT_TYPES = ("str", "inlineStr")


def sheet_links(workbook: IO[bytes]) -> dict[str, str]:
    """Return the id of the link to each sheet's part of the archive, by the sheet's name."""
    links = {}
    for sheet in ElementTree.parse(workbook).iterfind(".//{*}sheet"):
        links[sheet.attrib["name"]] = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
    return links


def scan_sheet(part: IO[bytes]) -> Outline:
    """Return a sheet's outline, by streaming its XML."""
    scanner = _SheetScanner()
    scanner.parser.ParseFile(part)
    return scanner.outline


class _SheetScanner:
    """The handlers of a streaming parser.

    Only a formula's or an error's value needs reading. For speed, the handlers of text and of closing tags are
    attached only inside such a cell.
    """

    def __init__(self) -> None:
        self.outline = Outline()
        self.row = -1
        self.column = -1
        self.cell_type: str | None = None
        self.reading_value = False
        self.text: list[str] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start_element

    def _start_element(self, qualified_tag: str, attributes: dict[str, str]) -> None:
        tag = qualified_tag.rpartition(":")[2]
        if tag == "c":
            self.cell_type = attributes.get("t")
            self.reading_value = False
            cell_address = attributes.get("r")
            if cell_address:
                letters = cell_address.rstrip("0123456789")
                self.row = int(cell_address[len(letters) :]) - 1
                self.column = column_index(letters)
            else:
                self.column += 1
        elif tag == "row":
            self.row = int(attributes["r"]) - 1 if "r" in attributes else self.row + 1
            self.column = -1
        elif tag == "f" or (tag == "v" and self.cell_type == ERROR_TYPE):
            self.reading_value = True
            self.parser.EndElementHandler = self._end_element
            self.parser.CharacterDataHandler = self.text.append
        elif tag in ("v", "is") and not self.reading_value:
            self.outline.add(self.row, self.column)

    def _end_element(self, qualified_tag: str) -> None:
        tag = qualified_tag.rpartition(":")[2]
        if tag == "f":
            self.text.clear()  # that was the formula, and its value follows
        elif tag in ("c", "extLst"):  # a list of extensions has formulas too, but they are in no cell
            if tag == "c":
                self.outline.add(self.row, self.column, error=self._error_in_cell())
            self.text.clear()
            self.parser.EndElementHandler = None
            self.parser.CharacterDataHandler = None

    def _error_in_cell(self) -> str | None:
        value = "".join(self.text).strip()
        if not value and self.cell_type not in TEXT_TYPES:
            return UNCALCULATED
        return value if self.cell_type == ERROR_TYPE else None
