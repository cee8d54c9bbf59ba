"""Forecasts one round from what was known then, and writes the submission."""
