"""Terms that are regressions on known columns."""
