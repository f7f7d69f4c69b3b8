"""The method `score`: a selective test of the efficient score, inverted."""
