"""Model files: from bytes to text, to TOML tables, to a Problem."""
