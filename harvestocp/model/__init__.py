"""What the user said: problems, formulas, model files and the catalog."""
