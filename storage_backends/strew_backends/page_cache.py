"""Linux's page cache: reads that never wait for a disk, and writes that pass it by."""

import ctypes
import errno
import fcntl
import os
import struct
import sys

_libc = ctypes.PyDLL(None)  # These calls never wait, so they keep the GIL.
_OPENAT2 = ctypes.c_long(437)
_AT_FDCWD = ctypes.c_long(-100)
_PAGE = 4096
_RESOLVE_CACHED = 0x20
# ext4, XFS and Btrfs. On NFS or FUSE, to open even a cached name can wait for the server.
_FILE_SYSTEMS = {0xEF53, 0x58465342, 0x9123683E}

if sys.platform == "linux":
    # Without O_NOATIME, a read could wait for the disk to record its time.
    _FLAGS = os.O_RDONLY | os.O_CLOEXEC | os.O_NOATIME | os.O_NONBLOCK
    _HOW = struct.pack("QQQ", _FLAGS, 0, _RESOLVE_CACHED)
    _HOW_SIZE = ctypes.c_size_t(len(_HOW))


def is_usable(folder: str) -> bool:
    """Whether `read` may be used under this folder. This call itself can block."""
    statfs = (ctypes.c_ulong * 32)()
    return (
        sys.platform == "linux"
        and ctypes.CDLL(None).statfs(os.fsencode(folder), statfs) == 0
        and statfs[0] in _FILE_SYSTEMS
    )


def read(path: str, start: int, length: int) -> bytearray | None:
    """All `length` bytes, or None for whatever reason: an ordinary read will tell it."""
    file = _libc.syscall(_OPENAT2, _AT_FDCWD, os.fsencode(path), _HOW, _HOW_SIZE)
    if file < 0:
        return None
    try:
        data = bytearray(length)
        return data if os.preadv(file, [data], start, os.RWF_NOWAIT) == length else None
    except OSError:
        return None
    finally:
        os.close(file)


def write_around(file: int, data: memoryview) -> int:
    """Write whole pages straight to the disk, if it takes them, and return how many bytes."""
    if sys.platform != "linux":
        return 0
    try:
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_DIRECT)
        return os.write(file, data[: len(data) - len(data) % _PAGE])
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return 0
    finally:
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
