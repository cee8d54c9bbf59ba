"""Terms that are zero in most cells."""
