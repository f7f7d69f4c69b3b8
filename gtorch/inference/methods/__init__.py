"""One interval method in each file. `gtorch.inference.fitted.Method` is their contract."""
