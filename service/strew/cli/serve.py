"""`strew serve`."""

from typing import Annotated

import typer

from strew.cli.arguments import Config, Data
from strew.errors import StartupError
from strew.server import stopping


def serve(
    data: Data = None,
    config: Config = None,
    host: Annotated[str | None, typer.Option(help="Default: 127.0.0.1")] = None,
    port: Annotated[int | None, typer.Option(help="For S3. Default: 9000")] = None,
    api_port: Annotated[int | None, typer.Option(help="For REST. Default: 9001")] = None,
    workers: Annotated[int | None, typer.Option(help="Processes. Default: 1")] = None,
) -> None:
    """Run the store."""
    stopping.watch_signals()  # Before the imports, which take a second.
    from strew.server import serve as server
    from strew.server.settings import load_settings

    try:
        flags = {"host": host, "port": port, "api_port": api_port, "workers": workers}
        server.serve(load_settings(config, data, **flags))
    except StartupError as error:
        typer.echo(error, err=True)
        raise typer.Exit(1) from None
