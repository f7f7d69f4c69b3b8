"""Presentation: from labelled datasets to tables, plots, files and the report. Nothing here sees a fit or the data.

`display.DisplayTable` is the one form that every table takes, and `text`, `html` and `formats` write it out.
`tables`, `interval_table`, `prevalence`, `risks` and `planning` build tables. `plots` and the `_plot` modules draw.
`report` puts tables, plots and `prose` on one page.
"""
