"""The posterior on unconstrained coordinates, and the No-U-Turn sampler on those."""
