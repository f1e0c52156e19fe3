"""Learns from `os.fsync` what the real local backend has made durable, and can lose the rest."""

import itertools
import os
import shutil
import stat
from types import SimpleNamespace

from strew_backends import local


class PageCache:
    """A file's bytes last once it is synced, and a name, or its removal, once its folder is."""

    def __init__(self, root, attic, patch):
        self.is_syncing = True
        self._root = root
        self._attic = attic
        self._numbers = itertools.count()
        self._sizes = {}
        self._entries = {}
        self._unlinked = {}
        tracked = vars(os) | {"fsync": self._fsync, "unlink": self._unlink}
        patch.setattr(local, "os", SimpleNamespace(**tracked))
        patch.setattr(local, "sys", SimpleNamespace(platform="linux"))

    def take_away(self, path):
        """Nothing is really deleted, so no inode's number is used twice."""
        kept = f"{self._attic}/{next(self._numbers)}"
        os.rename(path, kept)
        return kept

    def lose_disk(self, path):
        self.take_away(path)
        self._unlinked = {
            folder: names
            for folder, names in self._unlinked.items()
            if not names[0][0].startswith(f"{path}/")
        }

    def cut_power(self, rng):
        """What was not synced is gone, or cut short, or with luck there after all."""
        self._lose_unsynced(self._root, rng)
        for path, kept in itertools.chain(*self._unlinked.values()):
            if rng.random() < 0.5 and os.path.isdir(os.path.dirname(path)):
                shutil.move(kept, path)
                self._entries[os.stat(os.path.dirname(path)).st_ino].add(os.stat(path).st_ino)
        self._unlinked.clear()

    def _lose_unsynced(self, folder, rng):
        inode = os.stat(folder).st_ino
        synced, left = self._entries.get(inode, ()), set()
        for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
            if entry.inode() not in synced and rng.random() < 0.8:
                self.take_away(entry.path)
                continue
            left.add(entry.inode())
            if entry.is_dir():
                self._lose_unsynced(entry.path, rng)
            elif (size := entry.stat().st_size) > (kept := self._sizes.get(entry.inode(), 0)):
                self._sizes[entry.inode()] = kept = rng.randint(kept, size)
                os.truncate(entry.path, kept)
        self._entries[inode] = left

    def _fsync(self, file):
        if not self.is_syncing:
            return
        status = os.fstat(file)
        if stat.S_ISDIR(status.st_mode):
            self._entries[status.st_ino] = {entry.inode() for entry in os.scandir(file)}
            self._unlinked.pop(status.st_ino, None)
        else:
            self._sizes[status.st_ino] = status.st_size

    def _unlink(self, path):
        kept = self.take_away(path)
        self._unlinked.setdefault(os.stat(os.path.dirname(path)).st_ino, []).append((path, kept))
