"""The `strew` command."""

import typer

from strew.cli import serve, shares

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(serve.serve)
app.command()(shares.encode)
app.command()(shares.decode)


def main() -> None:
    app()
