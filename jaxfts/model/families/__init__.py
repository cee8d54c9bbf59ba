"""The distributions of the counts given θ, one to a file."""

# Each value of ``Model(family=...)``, with its file and class in this folder.
FAMILIES = {
    "negative_binomial": "negative_binomial.NegativeBinomial",
    "poisson": "poisson.Poisson",
    "gaussian": "gaussian.Gaussian",
    "normal": "normal.Normal",
    "binomial": "binomial.Binomial",
}
