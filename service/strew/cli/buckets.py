"""`strew bucket`."""

import re
from typing import Annotated, Any

import typer

from strew.cli.arguments import Remote, connect, given, parse_size
from strew.cli.output import AsJson, say, say_json, say_table, size

app = typer.Typer(help="Create, change, list and delete buckets.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(show_default=False)]
Scheme = Annotated[str | None, typer.Option(metavar="K+M", help="Data and parity shards.")]
Code = Annotated[str | None, typer.Option(help="rs, xor, fourier or fountain.")]
Ecc = Annotated[
    str | None, typer.Option(help="burst, random, burst-random, double, hamming or off.")
]
Backends = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="The backends that it may use, or *.")
]
Versioning = Annotated[
    bool | None, typer.Option("--versioning/--no-versioning", help="Keep old versions.")
]
Quota = Annotated[str | None, typer.Option(metavar="SIZE", help='Such as "2 TB", or off.')]
Lock = Annotated[bool, typer.Option("--object-lock", help="Allow locks, for good.")]
Retention = Annotated[
    str | None,
    typer.Option(help="Lock each new version: governance:30d, compliance:7y, or off."),
]


@app.command()
def create(
    name: Name,
    scheme: Scheme = None,
    code: Code = None,
    ecc: Ecc = None,
    backends: Backends = None,
    versioning: Versioning = None,
    quota: Quota = None,
    object_lock: Lock = False,
    retention: Retention = None,
) -> None:
    """Create a bucket."""
    settings = _settings(scheme, code, ecc, backends, quota, object_lock, retention)
    if versioning:
        settings["versioning"] = "enabled"
    with connect() as api:
        bucket = api.call("PUT", _route(name), json=settings)
    say(f"Created bucket {bucket['name']}: {_described(bucket)}")


@app.command("set")
def change(
    name: Name,
    scheme: Scheme = None,
    code: Code = None,
    ecc: Ecc = None,
    backends: Backends = None,
    versioning: Versioning = None,
    quota: Quota = None,
    object_lock: Lock = False,
    retention: Retention = None,
) -> None:
    """Change a bucket's settings."""
    settings = _settings(scheme, code, ecc, backends, quota, object_lock, retention)
    if versioning is not None:
        settings["versioning"] = "enabled" if versioning else "suspended"
    if not settings:
        raise typer.BadParameter("give a setting to change")
    with connect() as api:
        bucket = api.call("PATCH", _route(name), json=settings)
    say(f"Changed bucket {bucket['name']}: {_described(bucket)}")
    if bucket["objects"] and settings.keys() & {"scheme", "code", "ecc", "backends"}:
        say("This holds for new writes. `strew recode` brings the existing data to it.")


@app.command("list")
def list_buckets(as_json: AsJson = False) -> None:
    """List the buckets."""
    with connect() as api:
        answer = api.call("GET", "/v1/buckets")
    if as_json:
        say_json(answer)
    elif not answer["buckets"]:
        say("There are no buckets yet. Make one with `strew bucket create NAME`.")
    else:
        buckets = answer["buckets"]
        rows = ([b["name"], f"{b['objects']:,}", size(b["bytes"]), _described(b)] for b in buckets)
        say_table(["Bucket", ">Objects", ">Size", "Settings"], rows)


@app.command()
def delete(name: Name) -> None:
    """Delete an empty bucket."""
    with connect() as api:
        api.call("DELETE", _route(name))
    say(f"Deleted bucket {name}")


def _route(name: str) -> str:
    remote = Remote.parse(name)
    if remote.key:
        raise typer.BadParameter(f"a bucket's name has no /, and {name!r} does")
    return remote.route()


def _settings(
    scheme: str | None,
    code: str | None,
    ecc: str | None,
    backends: str | None,
    quota: str | None,
    object_lock: bool,
    retention: str | None,
) -> dict[str, Any]:
    settings = given(scheme=scheme, code=code and code.lower(), object_lock=object_lock or None)
    readers = {"ecc": str.lower, "quota": parse_size, "retention": _retention}
    for name, text in given(ecc=ecc, quota=quota, retention=retention).items():
        settings[name] = None if text.lower() in ("off", "none") else readers[name](text)
    if backends is not None:
        settings["backends"] = [] if backends == "*" else [n.strip() for n in backends.split(",")]
    return settings


def _retention(text: str) -> dict[str, Any]:
    match = re.fullmatch(r"(governance|compliance):([0-9]{1,5})([dy])", text.lower())
    if match is None:
        raise typer.BadParameter(f"write governance:30d, compliance:7y or off, not {text!r}")
    return {"mode": match[1], "days" if match[3] == "d" else "years": int(match[2])}


def _described(bucket: dict[str, Any]) -> str:
    rule = bucket["retention"]
    period = rule and (f"{rule['days']}d" if rule["days"] else f"{rule['years']}y")
    parts = [
        f"{bucket['scheme']} {bucket['code']}",
        bucket["ecc"] and f"ecc {bucket['ecc']}",
        bucket["backends"] and f"on {' '.join(bucket['backends'])}",
        bucket["versioning"] != "off" and f"versioning {bucket['versioning']}",
        bucket["quota"] is not None and f"quota {size(bucket['quota'])}",
        bucket["object_lock"] and "object lock",
        rule and f"retention {rule['mode']}:{period}",
    ]
    return ", ".join(part for part in parts if part)
