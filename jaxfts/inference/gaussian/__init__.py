"""The moves for Gaussian blocks, which draw them or integrate them out together."""
