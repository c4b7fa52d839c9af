"""Limit cycles, continued from Hopf points by orthogonal collocation."""
