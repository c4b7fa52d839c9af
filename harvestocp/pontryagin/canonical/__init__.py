"""The canonical system of states and costates, and the control laws that close it."""
