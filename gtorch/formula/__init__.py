"""From a formula to the design matrix."""
