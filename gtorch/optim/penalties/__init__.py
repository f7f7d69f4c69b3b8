"""Penalties on the coefficients, one in each file. `penalty.py` is their contract."""
