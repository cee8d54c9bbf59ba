"""The moves of θ, of the family's parameters, and of parameters that declare no structure."""
