"""Intervals after selection, on plain arrays: one module per method."""
