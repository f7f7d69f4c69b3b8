"""One interval method in each file or folder."""
