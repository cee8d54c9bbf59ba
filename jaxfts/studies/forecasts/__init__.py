"""Studies that score forecasts: backtests, and simulation studies."""
