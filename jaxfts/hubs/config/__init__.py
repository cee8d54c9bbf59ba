"""Reads a hub's folder: its rounds and tasks, its profile, and the releases of its data."""
