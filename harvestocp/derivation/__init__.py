"""Pontryagin's conditions as formulas. This folder alone imports SymPy."""
