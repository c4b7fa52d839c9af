"""Gaussian elimination on the large sparse Jacobians of boundary-value problems."""
