"""From a posterior to predictive draws, and what is read from them: peaks and hub tables."""
