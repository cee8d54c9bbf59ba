"""The command line. It parses and prints; the library does the work.

So that `--help` answers at once, these modules import JAX, NumPy and pandas only inside commands.
"""

from jaxfts.cli.app import main

__all__ = ["main"]
