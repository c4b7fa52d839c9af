"""Integrators of initial-value problems."""
