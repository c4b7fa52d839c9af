"""The forward-backward sweep. It shares no solver code with the collocation."""
