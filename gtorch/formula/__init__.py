"""From a formula, or a list of columns, to the design matrix.

`design.build` is the way in. `terms` parses a formula, `expressions` and `functions` compute its factors, and
`model_matrix` codes and crosses them. A `recipe.Recipe` repeats the same coding for new individuals. No part of a
formula is ever handed to Python's `eval`.
"""
