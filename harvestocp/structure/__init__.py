"""The switching structure of a policy: which limits and constraints are active when."""
