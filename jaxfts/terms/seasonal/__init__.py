"""The paper's term, Fβ: shapes, their weights, and predictors of those. See ``term.py``."""
