"""Selective inference: intervals that stay valid after the lasso."""
