"""From θ's mean to a count: the noise ε, the family, and approximations of its likelihood."""
