"""The outlines of a workbook's sheets, whichever format it has."""

import io
import posixpath
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO
from xml.etree import ElementTree

from gtorch.io.outlines import ods, xls, xlsb, xlsx
from gtorch.io.outlines.outline import Outline
from gtorch.io.source import require_size


class Outlines:
    """The outlines of a workbook's sheets. At first, `scanned` has those that calamine loads on opening it."""

    def __init__(self, scanned: dict[str, Outline]) -> None:
        self.scanned = scanned

    def of(self, sheet: str) -> Outline:
        """Return the outline of the sheet with this name."""
        return self.scanned.get(sheet, Outline())


def open_outlines(raw: bytes, title: str) -> Outlines:
    """Recognise a workbook's format from its bytes, and return its outlines."""
    if not raw.startswith(b"PK"):
        return Outlines(xls.scan_workbook(raw))
    archive = _Archive(raw, title)
    if archive.has("content.xml"):
        return Outlines(ods.scan_workbook(archive.open("content.xml")))
    return _ExcelArchiveOutlines(archive)


class _Archive:
    """A zip archive within the size limit. Its parts are looked up in any letter case, and with either slash."""

    def __init__(self, raw: bytes, title: str) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(raw))
        require_size(sum(member.file_size for member in self._zip.infolist()), title)
        self._parts = {name.replace("\\", "/").lower(): name for name in self._zip.namelist()}

    def has(self, part: str) -> bool:
        return part.lower() in self._parts

    def open(self, part: str) -> IO[bytes]:
        if not self.has(part):
            raise ValueError("it is a zip archive, but not a workbook")
        return self._zip.open(self._parts[part.lower()])


class _ExcelArchiveOutlines(Outlines):
    """The outlines of an `.xlsx` or `.xlsb`. Each sheet is a separate part, which is scanned when first asked for."""

    def __init__(self, archive: _Archive) -> None:
        super().__init__(scanned={})
        is_binary = archive.has("xl/workbook.bin")
        workbook_part = "workbook.bin" if is_binary else "workbook.xml"
        sheet_links = xlsb.sheet_links if is_binary else xlsx.sheet_links
        links = ElementTree.parse(archive.open(f"xl/_rels/{workbook_part}.rels"))
        self._archive = archive
        self._scan_sheet: Callable[[IO[bytes]], Outline] = xlsb.scan_sheet
        if not is_binary:
            awaits_calculation = xlsx.awaits_calculation(archive.open(f"xl/{workbook_part}"))
            self._scan_sheet = partial(xlsx.scan_sheet, may_hold_placeholders=awaits_calculation)
        self._target_of_link = {link.get("Id"): link.get("Target", "") for link in links.iter()}
        self._link_of_sheet = sheet_links(archive.open(f"xl/{workbook_part}"))

    def of(self, sheet: str) -> Outline:
        if sheet not in self.scanned:
            target = self._target_of_link[self._link_of_sheet[sheet]]
            is_from_root = target.startswith(("/", "xl/"))
            part = target.lstrip("/") if is_from_root else posixpath.normpath(f"xl/{target}")
            self.scanned[sheet] = self._scan_sheet(self._archive.open(part))
        return self.scanned[sheet]
