"""The Gibbs sweep in pure JAX, one file to a step. Start reading at ``sweep.py``.

Axes are named as in the paper: P places, n seasons, m points, K factors, L splines, p predictors.
A place's cells lie along one axis, season after season, since XLA vectorises only the last axis.
"""
