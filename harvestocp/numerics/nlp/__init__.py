"""Nonlinear programs, and the two interior-point methods that solve them."""
