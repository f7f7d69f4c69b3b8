"""The log evidence of each block, and its derivatives by autograd."""
