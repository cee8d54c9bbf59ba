"""The three kernels. They know a term only by its declarations and its own moves."""
