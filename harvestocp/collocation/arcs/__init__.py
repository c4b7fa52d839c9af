"""The exact solve: Pontryagin's conditions on given arcs, and the repair of wrong ones."""
