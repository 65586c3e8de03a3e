"""Censored rows: one more kind of block, in which a response may be known only by its limits.

Importing this package registers the block with the rest of the engine.
"""

from . import censored_bias, censored_draws
from .block import CensoredBlock
from .censored_stack import CensoredStack

__all__ = ["CensoredBlock", "CensoredStack", "censored_bias", "censored_draws"]
