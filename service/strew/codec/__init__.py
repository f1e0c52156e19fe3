"""The codes, free of I/O."""

from strew.codec.erasure import ErasureCode
from strew.codec.field import KERNELS
from strew.codec.matrices import KINDS

__all__ = ["KERNELS", "KINDS", "ErasureCode"]
