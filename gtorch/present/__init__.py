"""From labelled datasets to tables, plots, files and the report. Nothing here sees a fit or the data."""
