"""The file formats, in the order in which they are offered a file. Delimited text takes whatever is left."""

from gtorch.io.formats import delimited, parquet, r, statistical, workbook

FORMATS = [statistical.FORMAT, parquet.FORMAT, r.FORMAT, workbook.FORMAT, delimited.FORMAT]
