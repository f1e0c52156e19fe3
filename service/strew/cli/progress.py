"""A progress bar, on terminals only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from strew.cli.output import plain

if TYPE_CHECKING:
    from rich.progress import Progress


class Bar:
    def __init__(self, progress: "Progress | None" = None) -> None:
        self._progress = progress

    def advance(self, steps: int) -> None:
        if self._progress:
            self._progress.advance(self._progress.task_ids[0], steps)

    def show(self, label: str, done: int | None = None, total: int | None = None) -> None:
        if self._progress:
            task = self._progress.task_ids[0]
            self._progress.update(task, description=plain(label), completed=done, total=total)


@contextmanager
def progress_bar(label: str, total: int | None = None, *, of_bytes: bool = False) -> Iterator[Bar]:
    if not sys.stderr.isatty():
        yield Bar()
        return
    from rich import progress
    from rich.console import Console

    amounts: list[progress.ProgressColumn] = [progress.MofNCompleteColumn()]
    if of_bytes:
        amounts = [progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()]
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *amounts,
        progress.TimeRemainingColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        transient=True,
        redirect_stdout=False,
    ) as shown:
        shown.add_task(plain(label), total=total)
        yield Bar(shown)
