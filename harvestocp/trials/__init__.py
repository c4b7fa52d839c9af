"""Trial policies: simulated in bulk to find other basins, and kept so that no answer is worse than they are."""
