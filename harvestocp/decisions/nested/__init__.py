"""Decisions around an ordinary problem, whose continuous controls are solved exactly for each."""
