"""Prevalences, their differences and the vector index."""
