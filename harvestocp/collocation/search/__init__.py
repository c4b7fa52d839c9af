"""Starting points, and the search among rival optima."""
