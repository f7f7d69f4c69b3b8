"""Outlines of Excel's `.xlsx` and `.xlsm`, which are zipped XML.

A sheet holds `<row>`s of `<c>`ells. A cell has its address in the attribute `r` and its type in `t`. It may hold a
formula `<f>`, and a value `<v>` or an inline string `<is>`.
"""

from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from gtorch.io.outlines.outline import Cell, Outline, column_index
from gtorch.io.outlines.placeholders import PLACEHOLDER, ArrayFormula, Placeholders
from gtorch.io.text import UNCALCULATED

ERROR_TYPE = "e"
TEXT_TYPES = ("str", "inlineStr")
# The version of the calculating engine that XlsxWriter declares. A spreadsheet that saves the file writes its own.
XLSXWRITER_ENGINE = "124519"


def sheet_links(workbook: IO[bytes]) -> dict[str, str]:
    """Return the id of the link to each sheet's part of the archive, by the sheet's name."""
    links = {}
    for sheet in ElementTree.parse(workbook).iterfind(".//{*}sheet"):
        links[sheet.attrib["name"]] = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
    return links


def awaits_calculation(workbook: IO[bytes]) -> bool:
    """Tell whether the program that wrote a workbook left its formulas for a spreadsheet to calculate."""
    settings = ElementTree.parse(workbook).find("{*}calcPr")
    if settings is None:
        return False
    # In manual mode, XlsxWriter does not ask for a calculation on loading.
    is_left_to_user = settings.get("calcId") == XLSXWRITER_ENGINE and settings.get("calcOnSave") == "0"
    return settings.get("fullCalcOnLoad") in ("1", "true") or is_left_to_user


def scan_sheet(part: IO[bytes], may_hold_placeholders: bool = False) -> Outline:
    """Return a sheet's outline, by streaming its XML. See `placeholders.py` for the zeros that are not results."""
    scanner = _SheetScanner(may_hold_placeholders)
    scanner.parser.ParseFile(part)
    outline = scanner.outline
    for row, column in scanner.placeholders.uncalculated():
        outline.add(row, column, error=UNCALCULATED, count=0)
    outline.errors = dict(sorted(outline.errors.items()))
    return outline


def _cell_at(address: str) -> Cell:
    letters = address.rstrip("0123456789")
    return int(address[len(letters) :]) - 1, column_index(letters)


class _SheetScanner:
    """The handlers of a streaming parser.

    Only a formula's or an error's value needs reading. For speed, the handlers of text and of closing tags are
    attached only inside such a cell.
    """

    def __init__(self, may_hold_placeholders: bool) -> None:
        self.may_hold_placeholders = may_hold_placeholders
        self.outline = Outline()
        self.placeholders = Placeholders()
        self.open_arrays: list[ArrayFormula] = []  # those that reach the current row, and have no result so far
        self.row = -1
        self.column = -1
        self.cell_type: str | None = None
        self.formula: str | None = None
        self.is_shared_formula = False
        self.has_value_tag = False
        self.reading_value = False
        self.text: list[str] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start_element

    def _start_element(self, qualified_tag: str, attributes: dict[str, str]) -> None:
        tag = qualified_tag.rpartition(":")[2]
        if tag == "c":
            self.cell_type = attributes.get("t")
            self.formula = None
            self.has_value_tag = False
            self.reading_value = False
            if attributes.get("r"):
                self.row, self.column = _cell_at(attributes["r"])
            else:
                self.column += 1
        elif tag == "row":
            self.row = int(attributes["r"]) - 1 if "r" in attributes else self.row + 1
            self.column = -1
            self.open_arrays = [array for array in self.open_arrays if array.last[0] >= self.row]
        elif tag == "f":
            self._start_formula(attributes)
        elif tag in ("v", "is"):
            self.has_value_tag = True
            if self.cell_type == ERROR_TYPE or (self.open_arrays and self._array_here()):
                self._read_value()
            elif not self.reading_value:
                self.outline.add(self.row, self.column)

    def _start_formula(self, attributes: dict[str, str]) -> None:
        self.is_shared_formula = attributes.get("t") == "shared"
        _, _, last_address = attributes.get("ref", "").replace("$", "").partition(":")
        if attributes.get("t") == "array" and last_address:
            array = ArrayFormula((self.row, self.column), _cell_at(last_address))
            self.placeholders.arrays.append(array)
            self.open_arrays.append(array)
        self._read_value()

    def _read_value(self) -> None:
        self.reading_value = True
        self.parser.EndElementHandler = self._end_element
        self.parser.CharacterDataHandler = self.text.append

    def _array_here(self) -> ArrayFormula | None:
        return next((array for array in self.open_arrays if array.covers((self.row, self.column))), None)

    def _end_element(self, qualified_tag: str) -> None:
        tag = qualified_tag.rpartition(":")[2]
        if tag == "f":
            self.formula = "".join(self.text)
            self.text.clear()  # its value follows
        elif tag in ("c", "extLst"):  # a list of extensions has formulas too, but they are in no cell
            if tag == "c":
                self._record_cell("".join(self.text).strip())
            self.text.clear()
            self.parser.EndElementHandler = None
            self.parser.CharacterDataHandler = None

    def _record_cell(self, value: str) -> None:
        """Record a cell that holds a formula or an error, or that an array formula fills."""
        is_empty_text = self.cell_type in TEXT_TYPES and self.has_value_tag
        lacks_value = not value and not is_empty_text
        is_placeholder = self.may_hold_placeholders and self.cell_type is None and value == PLACEHOLDER
        array = self._array_here()
        if array and not lacks_value and not is_placeholder:
            array.has_result = True
            self.open_arrays.remove(array)
        # XlsxWriter shares no formula between cells, as a spreadsheet does.
        is_ordinary = array is None and not self.is_shared_formula
        if self.may_hold_placeholders and self.formula is not None and is_ordinary and not lacks_value:
            self.placeholders.add((self.row, self.column), self.formula, is_placeholder)

        if lacks_value:
            self.outline.add(self.row, self.column, error=UNCALCULATED)
        else:
            self.outline.add(self.row, self.column, error=value if self.cell_type == ERROR_TYPE else None)
