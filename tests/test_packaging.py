"""An editable install finds every file. A wheel holds only those that pyproject.toml lists."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
BUILD = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def folder_of(package):
    top, *rest = package.split(".")
    return ROOT.joinpath(BUILD["package-dir"][top], *rest)


def listed_files():
    data = BUILD["package-data"]
    for package in BUILD["packages"]:
        for pattern in ["*.py", *data["*"], *data.get(package, [])]:
            yield from folder_of(package).glob(pattern)
    for extension in BUILD["ext-modules"]:
        yield from (ROOT / name for name in extension["sources"] + extension["depends"])


def test_every_source_file_is_listed():
    files = {
        path
        for package in BUILD["package-dir"]
        for path in folder_of(package).rglob("[!.]*")
        if path.is_file() and path.suffix != ".so" and "__pycache__" not in path.parts
    }
    assert files - set(listed_files()) == set()
