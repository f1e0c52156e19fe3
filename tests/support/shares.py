"""Runs `strew encode` and `strew decode`, and damages what they write."""

from pathlib import Path

from typer.testing import CliRunner

from strew.cli.main import app

# Where the first block lies in a share file: after the share's header and the shard's.
FIRST_BLOCK = 512 + 64


def strew(*arguments, status=0):
    """What the command printed, on one line."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return " ".join(result.output.replace("│", " ").split())


def encode(content, *options, name="file"):
    """The shares of `content`, made in the current folder. The original is then gone."""
    Path(name).write_bytes(content)
    strew("encode", name, *options)
    Path(name).unlink()
    return sorted(Path(f"{name}.shares").iterdir())


def decode(*shares):
    strew("decode", *shares, "--output", "decoded", "--force")
    return Path("decoded").read_bytes()


def refusal(*arguments, status=1):
    """The message of a command that must fail, and leave every file as it was."""
    before = _files()
    message = strew(*arguments, status=status)
    assert _files() == before
    return message


def flip(path, offset, mask=b"\xff"):
    content = bytearray(path.read_bytes())
    for at, bits in enumerate(mask, offset):
        content[at] ^= bits
    path.write_bytes(content)


def _files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
