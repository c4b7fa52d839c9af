"""Figures. Only this folder draws."""
