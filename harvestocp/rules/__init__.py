"""Feedback rules: the best controls as functions of the state, and what a user gets of them."""
