"""From settings to the options of a store."""

import re
from functools import partial
from pathlib import Path

from strew.errors import StartupError
from strew.objects import StoreOptions
from strew.server.settings import Settings
from strew.text import decode_text


def store_options(settings: Settings) -> StoreOptions:
    read_key = None
    if settings.encryption:
        read_key = partial(read_master_key, settings.encryption.key_file)
        try:
            read_key()
        except (OSError, ValueError) as error:
            raise StartupError(f"Cannot use [encryption] key_file: {error}") from None
    return StoreOptions(
        catalog=settings.catalog,
        backends=settings.backend_specs(),
        scheme=settings.default_scheme(),
        min_parity=settings.min_parity,
        segment_size=settings.segment_size,
        memory=settings.memory,
        grace=settings.grace,
        backend_timeout=settings.backend_timeout,
        read_master_key=read_key,
    )


def read_master_key(path: Path) -> bytes:
    digits = decode_text(path.read_bytes()).strip()
    if not re.fullmatch(r"[0-9a-fA-F]{64}", digits):
        raise ValueError(f"{path} must hold 64 hex digits and nothing else")
    return bytes.fromhex(digits)
