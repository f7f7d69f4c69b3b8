"""From `gtorch.fit`'s arguments to labelled datasets."""
