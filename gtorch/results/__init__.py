"""`Fit` and `Choice`, as users hold them, and their storage."""
