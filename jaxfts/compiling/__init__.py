"""How the sweep is compiled. No other package uses an unstable interface of JAX or XLA.

``internals`` and ``executables`` hold those uses, and are imported only where
``switch.allows_unstable`` is true. Each use has a plain fallback that gives the same result.
"""
