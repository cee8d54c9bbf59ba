"""The structure that a term may declare, which is all that the sampler knows of it."""
