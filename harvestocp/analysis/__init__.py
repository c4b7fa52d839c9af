"""Simulation, equilibria, reference points, bifurcations, cross-validation and scans."""
