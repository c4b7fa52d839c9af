"""How many things are arranged so that they can be read."""
