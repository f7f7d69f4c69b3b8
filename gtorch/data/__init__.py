"""From tables to people, tests, blocks and a design matrix."""
