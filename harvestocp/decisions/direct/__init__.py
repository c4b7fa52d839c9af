"""A plan as one nonlinear program, which is exact if no control is continuous."""
