"""One output format in each file. `gtorch.present.display.Writer` is their contract."""
