"""The shapes' weights β: their means, their autoregressions and the scales of both."""
