"""Other samplers beside ours, on one posterior. Workers import this, so it imports nothing."""
