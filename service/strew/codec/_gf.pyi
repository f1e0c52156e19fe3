from collections.abc import Iterable, Mapping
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
def repeat(
    kernel: str,
    plan: tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], Array] | None,
    sources: Mapping[int, Row],
    wanted: Iterable[int] | None,
    targets: Rows,
    /,
) -> bool:
    """Multiplies if the plan (given, wanted, keys, matrix) was made for these indices."""
