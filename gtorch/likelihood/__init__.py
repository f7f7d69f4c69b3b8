"""The marginal likelihood of the results, its E-step and Louis' information."""
