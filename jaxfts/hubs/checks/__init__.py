"""Checks a submission against a hub's rules. Nothing here imports JAX."""
