"""The steps of `read_counts`: bytes to rows, rows to a table, a table to seasons by points."""
