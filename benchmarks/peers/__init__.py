"""Two samplers of the NB-FTS posterior that share no sampling code with jaxfts.

Each module has ``chain(problem, seed, warmup)``, an endless iterator of draws, warm-up first.
"""
