"""Speed and memory of jaxfts beside other routes to its posterior: ``python -m benchmarks.run``."""
