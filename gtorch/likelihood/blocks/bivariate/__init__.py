"""Summing over the statuses of two infections at once."""
