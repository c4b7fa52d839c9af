"""Plain data that results are made of."""
