from collections.abc import Mapping
from typing import overload

from strew.codec.field import Array, Row, Rows

def kernels() -> tuple[str, ...]: ...
@overload
def multiply(kernel: str, matrix: Array, sources: Rows, targets: Rows, add: bool, /) -> None: ...
@overload
def multiply(
    kernel: str,
    matrix: Array,
    sources: Mapping[int, Row],
    targets: Rows,
    add: bool,
    keys: tuple[int, ...],
    /,
) -> None: ...
