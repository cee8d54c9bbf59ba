"""What a sweep would ask of an A100, counted from XLA's GPU compiler. It needs no device."""
