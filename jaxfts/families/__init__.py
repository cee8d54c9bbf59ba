"""Families to give to ``Model``, beside those that it takes by name."""

from jaxfts.families.zero_inflated import ZeroInflatedNegativeBinomial

__all__ = ["ZeroInflatedNegativeBinomial"]
