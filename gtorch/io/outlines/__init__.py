"""The outline of a workbook's sheet: how far its cells reach, and which of them hold errors.

calamine reads the values, but it first allocates the sheet's whole rectangle, and it returns errors as blanks. No
library gives an outline of the zipped formats without reading every value, so these modules scan the files themselves.
"""
