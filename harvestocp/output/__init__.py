"""Text, plots and files, made from plain data."""
