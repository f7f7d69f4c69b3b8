"""Selection events along lines through the data.

- `lines.py`: the lines, and the event on each.
- `replay.py`: the entry point, which expands ℓ about each λ's fit and picks the search.
- `homotopy.py` and `lasso_event.py`: the exact truncation set, for the lasso and the elastic net.
- `envelope.py`: the least of the criteria along a line, which says which λ is chosen.
- `bisection.py`: the truncation set for any other penalty, and for adaptive weights.
- `cross_validated.py` and `folds.py`: the truncation set through a choice of λ by cross-validation.
- `splitting.py`: a quick solver for the many lasso problems that adaptive weights give.
- `ladder.py`: the search along a line that those share.
"""
