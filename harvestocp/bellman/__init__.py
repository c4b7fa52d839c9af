"""Dynamic programming on a grid of states, which sees every basin at once."""
