"""The fit as users see it: datasets, summaries, plots, files."""
