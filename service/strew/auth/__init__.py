"""Keys, grants and access decisions."""

from strew.auth.caller import Caller
from strew.auth.keys import Access
from strew.auth.principal import ANONYMOUS, Principal

__all__ = ["ANONYMOUS", "Access", "Caller", "Principal"]
