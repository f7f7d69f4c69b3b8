"""One output format in each file. `gtorch.present.model.Writer` is their contract."""
