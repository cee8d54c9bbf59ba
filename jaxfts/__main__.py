"""`python -m jaxfts` is the command line."""

from jaxfts.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
