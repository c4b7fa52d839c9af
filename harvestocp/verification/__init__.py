"""The certificate. It imports neither solver."""
