"""`strew ls`."""

from typing import Annotated, Any

import typer

from strew.cli.arguments import Remote, connect
from strew.cli.buckets import list_buckets
from strew.cli.output import AsJson, Failure, local_time, say, say_json, size

_VERSION_WIDTH = 32


def ls(
    where: Annotated[
        str | None,
        typer.Argument(metavar="[BUCKET/PREFIX]", help="Without it, the buckets are listed."),
    ] = None,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Go into folders.")] = False,
    versions: Annotated[
        bool, typer.Option("--versions", help="Show every version, newest first.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """List the objects whose keys begin with a prefix."""
    from strew.cli.batches import pages

    if where is None:
        list_buckets(as_json)
        return
    remote, listing = Remote.parse(where), "versions" if versions else "objects"
    gathered: dict[str, list[Any]] = {listing: [], "prefixes": []}
    with connect() as api:
        for number, page in enumerate(pages(api, remote, listing, "" if recursive else "/")):
            if as_json:
                gathered[listing] += page[listing]
                gathered["prefixes"] += page["prefixes"]
                continue
            lines = {prefix: [_line(prefix, "", "", "", versions)] for prefix in page["prefixes"]}
            for entry in page[listing]:
                lines.setdefault(entry["key"], []).append(_entry_line(entry, versions))
            if not lines and not number and remote.key:
                raise Failure(f"There is nothing at {remote}.")
            for key in sorted(lines):
                for line in lines[key]:
                    say(line)
    if as_json:
        say_json(gathered)


def _entry_line(entry: dict[str, Any], versions: bool) -> str:
    amount = "deleted" if entry["delete_marker"] else size(entry["size"])
    version = f"{entry['version']:{_VERSION_WIDTH}}  {'latest' if entry['latest'] else ''}"
    return _line(entry["key"], local_time(entry["modified"]), amount, version, versions)


def _line(key: str, time: str, amount: str, version: str, versions: bool) -> str:
    columns = [f"{time:19}", f"{amount:>10}", *[f"{version:{_VERSION_WIDTH + 8}}"] * versions, key]
    return "  ".join(columns)
