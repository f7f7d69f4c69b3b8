"""Checks that a table means what the user said that it does."""
