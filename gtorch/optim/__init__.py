"""Maximising the penalised likelihood along a path of λ."""
