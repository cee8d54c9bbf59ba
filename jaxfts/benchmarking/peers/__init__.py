"""Four samplers of the NB-FTS posterior. They import nothing else of jaxfts, so they are oracles.

Each has ``prepare(problem, seed, **settings)``, which compiles one chain and returns a ``Sampler``.
"""
