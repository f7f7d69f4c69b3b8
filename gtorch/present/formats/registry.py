"""The output formats, by the suffix of a file's name."""

from gtorch.present.display import Writer
from gtorch.present.formats import csv, excel, json, latex, markdown, netcdf

WRITERS: dict[str, Writer] = {
    ".csv": csv.write,
    ".json": json.write,
    ".nc": netcdf.write,
    ".xlsx": excel.write,
    ".tex": latex.write,
    ".md": markdown.write,
}
