"""The layouts in which a table can hold individuals and tests."""
