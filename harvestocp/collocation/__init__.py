"""Direct collocation to find the arcs, then an arc-wise solve to get the digits."""
