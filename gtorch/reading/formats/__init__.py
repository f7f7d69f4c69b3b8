"""One file format in each module. `gtorch.reading.source.Format` is their contract."""
