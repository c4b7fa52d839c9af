"""Checks for policies that are made of a finite number of decisions."""
