"""The output formats, by the suffix of a file's name."""

from gtorch.present.formats import csv, excel, json, latex, markdown, netcdf
from gtorch.present.model import Writer

WRITERS: dict[str, Writer] = {
    ".csv": csv.write,
    ".json": json.write,
    ".nc": netcdf.write,
    ".xlsx": excel.write,
    ".tex": latex.write,
    ".md": markdown.write,
}
