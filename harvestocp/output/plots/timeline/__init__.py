"""Quantities against time, as the figures of solutions and simulations show them."""
