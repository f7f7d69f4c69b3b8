"""Selection events along a line through the data."""
