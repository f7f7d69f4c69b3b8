"""A sheet's outline: how far its cells reach, and which of them are errors.

calamine reads the values, but it first sets aside the whole rectangle, and gives errors as blanks. No library
gives an outline of the zipped formats without reading every value, so these scans stream the files themselves.
"""

import io
import itertools
import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

from gtorch.io.source import require_size
from gtorch.io.text import UNCALCULATED

Cell = tuple[int, int]  # row and column, from 0
MAX_ERRORS_REPEATED = 2**20
BINARY_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


@dataclass
class Outline:
    n_cells: int = 0
    lowest: Cell = (-1, -1)
    rightmost: Cell = (-1, -1)
    errors: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # for the formats in which calamine misses them

    @property
    def height(self) -> int:
        return self.lowest[0] + 1

    @property
    def width(self) -> int:
        return self.rightmost[1] + 1

    def add(self, row: int, column: int, error: str | None = None, count: int = 1) -> None:
        self.n_cells += count
        if row > self.lowest[0]:
            self.lowest = row, column
        if column > self.rightmost[1]:
            self.rightmost = row, column
        if error:
            self.errors[row, column] = error


@dataclass(frozen=True)
class Outliner:
    """`of` gives a sheet's outline by its name. calamine reads those `loaded_at_once` on opening the workbook."""

    of: Callable[[str], Outline]
    loaded_at_once: tuple[str, ...] = ()


def address(row: int, column: int) -> str:
    letters, column = "", column + 1
    while column:
        column, place = divmod(column - 1, 26)
        letters = chr(ord("A") + place) + letters
    return f"{letters}{row + 1}"


def outliner(raw: bytes, title: str) -> Outliner:
    if not raw.startswith(b"PK"):
        return _all_at_once(_xls(raw))
    archive = zipfile.ZipFile(io.BytesIO(raw))
    require_size(sum(item.file_size for item in archive.infolist()), title)
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    if "content.xml" in parts:
        return _all_at_once(_ods(archive.open(parts["content.xml"])))

    def opened(name: str) -> IO[bytes]:
        if name.lower() not in parts:
            raise ValueError("it is a zip archive, but not a workbook")
        return archive.open(parts[name.lower()])

    binary = "xl/workbook.bin" in parts
    book = "workbook.bin" if binary else "workbook.xml"
    links = {own.get("Id"): own.get("Target", "") for own in ElementTree.parse(opened(f"xl/_rels/{book}.rels")).iter()}
    sheets = dict((_xlsb_sheets if binary else _xlsx_sheets)(opened(f"xl/{book}")))

    @cache
    def of(sheet: str) -> Outline:
        target = links[sheets[sheet]]
        part = target.lstrip("/") if target.startswith(("/", "xl/")) else posixpath.normpath(f"xl/{target}")
        return (_xlsb if binary else _xlsx)(opened(part))

    return Outliner(of)


def _all_at_once(outlines: dict[str, Outline]) -> Outliner:
    return Outliner(lambda sheet: outlines.get(sheet, Outline()), tuple(outlines))


def _xls(raw: bytes) -> dict[str, Outline]:
    import xlrd

    outlines = {}
    for sheet in xlrd.open_workbook(file_contents=raw, ragged_rows=True, logfile=io.StringIO()).sheets():
        outline = outlines[sheet.name] = Outline()
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind != xlrd.XL_CELL_EMPTY:
                    error = kind == xlrd.XL_CELL_ERROR
                    outline.add(row, column, _binary_error(sheet.cell_value(row, column)) if error else None)
    return outlines


def _binary_error(code: int) -> str:
    return BINARY_ERRORS.get(code, "#ERROR!")


def _xlsx_sheets(book: IO[bytes]) -> Iterator[tuple[str, str]]:
    for element in ElementTree.parse(book).iterfind(".//{*}sheet"):
        yield element.attrib["name"], next(value for name, value in element.attrib.items() if name.endswith("}id"))


@cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper()))) - 1


def _xlsx(part: IO[bytes]) -> Outline:
    outline, parser = Outline(), expat.ParserCreate()
    row, column, kind, formula = -1, -1, None, False
    text: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, kind, formula
        tag = tag.rpartition(":")[2]
        if tag == "c":
            kind, formula = attributes.get("t"), False
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                row, column = int(place[len(letters) :]) - 1, _column_number(letters)
            else:
                column += 1
        elif tag == "row":
            row, column = int(attributes.get("r", row + 2)) - 1, -1
        elif tag == "f" or (tag == "v" and kind == "e"):
            formula = True  # only such a cell's value needs looking at
            parser.EndElementHandler, parser.CharacterDataHandler = end, text.append
        elif tag in ("v", "is") and not formula:
            outline.add(row, column)

    def end(tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "f":
            text.clear()
        elif tag in ("c", "extLst"):
            value = "".join(text).strip()
            missing = not value and kind not in ("str", "inlineStr")
            if tag == "c":
                outline.add(row, column, UNCALCULATED if missing else value if kind == "e" else None)
            text.clear()
            parser.EndElementHandler = parser.CharacterDataHandler = None

    parser.StartElementHandler = start
    parser.ParseFile(part)
    return outline


def _records(part: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """An `.xlsb` part's records: a type and a length, each in groups of seven bits, and then the contents."""
    stream = io.BufferedReader(part)  # type: ignore[type-var]

    def number() -> int:
        value = 0
        for shift in range(0, 28, 7):
            byte = stream.read(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while stream.peek(1):
        yield number(), stream.read(number())


def _xlsb_sheets(book: IO[bytes]) -> Iterator[tuple[str, str]]:
    for kind, data in _records(book):
        if kind == 156:  # a sheet: two numbers, and then its link's id and its name, each after its length
            split = 12 + 2 * int.from_bytes(data[8:12], "little")
            yield data[split + 4 :].decode("utf-16-le"), data[12:split].decode("utf-16-le")


def _xlsb(part: IO[bytes]) -> Outline:
    outline, row = Outline(), 0
    for kind, data in _records(part):
        if kind == 0:
            (row,) = struct.unpack_from("<I", data)
        elif kind == 176:
            top, bottom, left, right = struct.unpack_from("<4I", data)
            outline.merged.append(((top, left), (bottom, right)))
        elif 2 <= kind <= 11:  # cells with a value, of which 3 and 11 are errors
            outline.add(row, struct.unpack_from("<I", data)[0], _binary_error(data[8]) if kind in (3, 11) else None)
    return outline


def _ods(content: IO[bytes]) -> dict[str, Outline]:
    """Rows and cells may be marked as repeated, and an error's text is in its paragraph."""
    outlines, outline, row = dict[str, Outline](), Outline(), 0
    for event, element in ElementTree.iterparse(content, ("start", "end")):
        tag, attributes = element.tag.rpartition("}")[2], _attributes(element)
        if event == "start" and tag == "table":
            outline, row = outlines.setdefault(attributes.get("name", ""), Outline()), 0
        elif event == "end" and tag == "table-row":
            height, column = int(attributes.get("number-rows-repeated", 1)), 0
            for cell in element:
                own = _attributes(cell)
                width = int(own.get("number-columns-repeated", 1))
                if "value-type" in own:
                    outline.add(row + height - 1, column + width - 1, count=height * width)
                    if "error" in cell.attrib.values() and height * width <= MAX_ERRORS_REPEATED:
                        places = itertools.product(range(row, row + height), range(column, column + width))
                        outline.errors |= dict.fromkeys(places, "".join(cell.itertext()).strip() or "#ERROR!")
                if (down := int(own.get("number-rows-spanned", 1))) > 1:
                    outline.merged.append(((row, column), (row + down - 1, column)))
                column += width
            row += height
            element.clear()
    return outlines


def _attributes(element: Any) -> dict[str, str]:
    return {re.sub("^{.*}", "", name): value for name, value in element.attrib.items()}
