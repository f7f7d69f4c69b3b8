"""One file format in each module. `gtorch.io.source.Format` is their contract."""
