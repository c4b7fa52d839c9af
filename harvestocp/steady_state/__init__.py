"""Equilibria, reference points, the golden rule and bifurcations."""
