"""The two sweeps, and the moves that cross components. Start reading at ``sweep.py``."""
