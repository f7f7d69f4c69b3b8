"""Ways of drawing a block's statuses from their posterior, one a file."""
