"""Algorithms that sum over a block's latent statuses. `enumeration.py` is the definition."""
