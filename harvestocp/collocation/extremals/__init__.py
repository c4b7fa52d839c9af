"""Pontryagin's conditions on a given arc structure, or under a barrier, as a boundary-value problem."""
