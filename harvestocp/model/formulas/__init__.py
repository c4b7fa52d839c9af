"""The formula language: parsing, evaluating, tracing Python functions, and typesetting."""
