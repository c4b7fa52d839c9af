"""Numerical methods that know nothing of a Problem, and what keeps them safe among threads and signals."""
