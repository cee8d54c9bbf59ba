"""Figures. Matplotlib is slow to import, so import these modules on first use."""
