"""Two samplers of the NB-FTS posterior. They share no code with jaxfts, and import none of it.

Each sampler has ``chain(problem, seed, warmup)``, an endless iterator of draws, warm-up first.
"""
