"""Problems in which only controls that may change at any time are left to choose. Times count from the start."""
