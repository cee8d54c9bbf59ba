"""Regressions of β on a user's predictors, and on each place's last season."""
