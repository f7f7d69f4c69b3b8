"""Tables that led with "split", after cross-validation or with adaptive weights, and now lead with "score"."""

REASON = "`score` is now valid there, and a table shows what the summary leads with. `infer()` is unchanged."

CORRECTED = {"fresh_cross_validated/table": REASON, "fresh_adaptive_lasso/bic/table": REASON}
