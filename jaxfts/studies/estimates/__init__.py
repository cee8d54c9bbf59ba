"""Studies that score posteriors: parameter studies, and simulation-based calibration."""
