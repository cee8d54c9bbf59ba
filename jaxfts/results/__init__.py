"""What a user reads from a run: the fit, its forecasts, diagnostics, plots and files."""
