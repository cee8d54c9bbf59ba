"""The working tree's speed over that of the last release, side by side in one run."""
