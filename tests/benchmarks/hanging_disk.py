"""A kind of backend, plugged in as a third party's would be, that hangs on demand."""

import time
from pathlib import Path

from strew_backends.local import LocalBackend


class HangingDisk(LocalBackend):
    """Answers nothing while a file named like its folder, with `.hang`, exists."""

    def __init__(self, path: Path):
        super().__init__(path)
        self._switch = Path(f"{path}.hang")

    def put(self, name, data):
        self._hang()
        super().put(name, data)

    def get(self, name, start=0, length=None):
        self._hang()
        return super().get(name, start, length)

    def get_cached(self, name, start, length):
        return None  # Memory would hide the hang.

    def _hang(self):
        while self._switch.exists():
            time.sleep(0.1)


def install(folder):
    """Register it as the kind `hanging` for processes with `folder` on their PYTHONPATH."""
    metadata = folder / "hanging_disk-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: hanging-disk\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        f"[strew.backends]\nhanging = {__name__}:HangingDisk\n"
    )
