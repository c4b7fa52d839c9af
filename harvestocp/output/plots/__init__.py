"""Figures. Only this folder imports Matplotlib."""
