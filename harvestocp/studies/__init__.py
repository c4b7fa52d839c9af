"""Work that takes several solves: scans, cross-validation and the report."""
