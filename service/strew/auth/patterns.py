"""The wildcards and variables of policies."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

_VARIABLE = re.compile(r"\$\{([^{}]*)\}")
_ESCAPES = ("*", "?", "$")

# A pattern's text in pieces, each flagged with whether * and ? in it are wildcards.
_Pieces = tuple[tuple[str, bool], ...]
Resolve = Callable[[str], str | None]


def variables_in(pattern: str) -> list[str]:
    return [name for name in _VARIABLE.findall(pattern) if name not in _ESCAPES]


def like(pattern: str, text: str, resolve: Resolve | None = None) -> bool:
    """Match * and ?. With `resolve`, variables are filled in; an unset one matches nothing."""
    pieces = _pieces(pattern, resolve)
    return pieces is not None and _compile(pieces).fullmatch(text) is not None


def filled(pattern: str, resolve: Resolve | None) -> str | None:
    pieces = _pieces(pattern, resolve)
    return None if pieces is None else "".join(text for text, _ in pieces)


def _pieces(pattern: str, resolve: Resolve | None) -> _Pieces | None:
    if resolve is None or "${" not in pattern:
        return ((pattern, True),)
    pieces = []
    for index, part in enumerate(_VARIABLE.split(pattern)):
        is_variable = index % 2 == 1
        text = resolve(part) if is_variable and part not in _ESCAPES else part
        if text is None:
            return None
        pieces.append((text, not is_variable))
    return tuple(pieces)


@lru_cache(maxsize=4096)
def _compile(pieces: _Pieces) -> re.Pattern[str]:
    first, *rest = _runs_between_stars(pieces)
    # Atomic groups take each run at its first place and never go back, so matching cannot blow up.
    middle = "".join(f"(?>.*?{run})" for run in rest[:-1] if run)
    return re.compile(first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL)


def _runs_between_stars(pieces: Iterable[tuple[str, bool]]) -> list[str]:
    runs = [""]
    for text, wild in pieces:
        for character in text:
            if wild and character == "*":
                runs.append("")
            else:
                runs[-1] += "." if wild and character == "?" else re.escape(character)
    return runs
