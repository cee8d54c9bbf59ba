"""The driver: chains, warm-up, chunks, devices and progress around the pure sweep."""
