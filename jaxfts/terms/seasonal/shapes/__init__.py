"""The seasonal shapes F, learned or known."""
