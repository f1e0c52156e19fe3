"""`strew put`, `get`, `rm` and `restore`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from strew.cli.arguments import Remote, connect
from strew.cli.output import Failure, counted, say, size

if TYPE_CHECKING:
    from strew.cli.batches import Advance, Outcome
    from strew.cli.client import Api

Key = Annotated[str, typer.Argument(metavar="BUCKET/KEY", show_default=False)]


def put(
    sources: Annotated[list[str], typer.Argument(help="Files or folders; - is standard input.")],
    destination: Annotated[
        str, typer.Argument(metavar="BUCKET/KEY", help="If it ends in /, they go inside it.")
    ],
) -> None:
    """Upload files and folders."""
    from strew.cli.batches import check_bucket, run_all
    from strew.cli.uploads import upload_tasks

    remote = Remote.parse(destination)
    if len(sources) > 1:
        _require(remote.is_folder, "several sources need a destination that ends in /")
        names = [Path(source).name for source in sources]
        _require(len(set(names)) == len(names), "two sources have the same name")
    _require("-" not in sources or not remote.is_folder, "standard input needs a key to go to")
    with connect() as api:
        check_bucket(api, remote)
        tasks = [task for source in sources for task in upload_tasks(api, source, remote)]
        outcome = run_all("Uploading", tasks)
    _conclude(outcome, f"Stored {_amount(outcome)} in {remote}")


def get(
    source: Annotated[
        str, typer.Argument(metavar="BUCKET/KEY", help="An object, or a folder of them.")
    ],
    target: Annotated[
        str | None,
        typer.Argument(help="A file or folder; - is standard output.", show_default="its own name"),
    ] = None,
    version: Annotated[str | None, typer.Option(help="An id from `ls --versions`.")] = None,
) -> None:
    """Download an object, or a folder of them."""
    from strew.cli import downloads
    from strew.cli.batches import check_bucket, run_all

    remote = Remote.parse(source)
    one_only = target == "-" or version is not None
    _require(not (remote.is_folder and one_only), "a folder cannot go to -, and has no --version")
    with connect() as api:
        length = None if remote.is_folder else downloads.size_of(api, remote, version)
        if length is None:
            check_bucket(api, remote)
            target = target or _own_name(remote)
            tasks = (
                [] if one_only else downloads.folder_tasks(api, remote.as_folder(), Path(target))
            )
        else:
            target = downloads.file_target(remote, target or ".")
            tasks = [downloads.file_task(api, remote, version, length, target)]
        if not tasks:
            raise _absent(remote, version)
        outcome = run_all("Downloading", tasks)
    _conclude(outcome, "" if target == "-" else f"Wrote {_amount(outcome)} to {target}")


def rm(
    targets: Annotated[list[str], typer.Argument(metavar="BUCKET/KEY...", show_default=False)],
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Delete everything in a folder.")
    ] = False,
    version: Annotated[str | None, typer.Option(help="Remove this version for good.")] = None,
    all_versions: Annotated[
        bool, typer.Option("--all-versions", help="Remove every version for good.")
    ] = False,
    bypass_governance: Annotated[
        bool, typer.Option("--bypass-governance", help="Override a lock in governance mode.")
    ] = False,
) -> None:
    """Delete objects. With versioning, their versions stay."""
    from strew.cli.batches import Task, check_bucket, run_all

    remotes = list(map(Remote.parse, targets))
    _require(recursive or not any(r.is_folder for r in remotes), "a folder needs --recursive")
    alone = len(remotes) == 1 and not (recursive or all_versions)
    _require(version is None or alone, "--version is for one object")

    def delete(remote: Remote, chosen: str | None, advance: "Advance") -> None:
        query = {"key": remote.key, "version": chosen, "bypass_governance": bypass_governance}
        api.call("DELETE", remote.route("/object"), params=query)
        advance(1)

    with connect() as api:
        doomed = []
        for remote in remotes:
            check_bucket(api, remote)
            doomed += _doomed(api, remote, recursive, version, all_versions)
        tasks = [Task(str(one), 1, partial(delete, one, chosen)) for one, chosen in doomed]
        outcome = run_all("Deleting", tasks, of_bytes=False)
    noun = "version" if version or all_versions else "object"
    _conclude(outcome, f"Deleted {counted(outcome.done, noun)}")


def restore(
    target: Key,
    version: Annotated[str, typer.Option(help="An id from `ls --versions`.", show_default=False)],
) -> None:
    """Make an old version the latest again. The versions in between are kept."""
    remote = Remote.parse(target)
    with connect() as api:
        query = {"key": remote.key, "version": version}
        made = api.call("POST", remote.route("/restore"), params=query)
    say(f"Restored {remote} ({size(made['size'])}) as version {made['version']}")


def _doomed(
    api: "Api", remote: Remote, recursive: bool, version: str | None, all_versions: bool
) -> list[tuple[Remote, str | None]]:
    from strew.cli.batches import everything
    from strew.cli.downloads import size_of

    def named(entry: dict[str, Any]) -> bool:
        inside = recursive and entry["key"].startswith(remote.as_folder().key)
        return bool(inside or entry["key"] == remote.key)

    found: list[tuple[Remote, str | None]] = []
    if recursive or all_versions:
        entries = filter(named, everything(api, remote, "versions" if all_versions else "objects"))
        for entry in entries:
            chosen = entry["version"] if all_versions else None
            found.append((remote._replace(key=entry["key"]), chosen))
    elif size_of(api, remote, version) is not None:
        found = [(remote, version)]
    if not found and remote.key:
        raise _absent(remote, version)
    return found


def _own_name(folder: Remote) -> str:
    _require(folder.name not in (".", ".."), f"{folder} needs a target")
    return folder.name


def _absent(remote: Remote, version: str | None) -> Failure:
    if version:
        return Failure(f"{remote} has no version {version}.")
    return Failure(f"There is nothing at {remote}.")


def _require(holds: bool, mistake: str) -> None:
    if not holds:
        raise typer.BadParameter(mistake)


def _amount(outcome: "Outcome") -> str:
    return f"{counted(outcome.done, 'file')} ({size(outcome.moved)})"


def _conclude(outcome: "Outcome", summary: str) -> None:
    if summary and (outcome.done or not outcome.failed):
        say(summary + (f"; {outcome.failed:,} failed" if outcome.failed else ""))
    if outcome.failed:
        raise typer.Exit(1)
