"""Counts as seasons by points: the container, calendars, and the reader of users' tables."""
