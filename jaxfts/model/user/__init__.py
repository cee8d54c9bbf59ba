"""A user's ``Term``, ``Family`` or prior, as the components that the sampler knows."""
