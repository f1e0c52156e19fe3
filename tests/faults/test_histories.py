"""Random histories of requests, jobs and faults, checked against a plain model.

A test's name ends in its seed, and a failure prints the steps. To replay seed 7:

    make soak-histories SEED=7 HISTORIES=1
"""

import itertools
import os
import shutil
import stat
from contextlib import closing
from functools import partial

import pytest

from strew.catalog import database
from strew.catalog.engines import open_database
from strew.catalog.migrate import migrate
from strew.errors import StartupError, StrewError
from strew_backends import local
from tests.faults.stateful.history import run_history

FIRST = int(os.environ.get("SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("HISTORIES", "12")))
ON_POSTGRESQL = {seed for seed in SEEDS if seed % 50 < 2}


def _migrated(url):
    with closing(open_database(url)) as opened:
        migrate(opened)
    return url


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "catalog.db"
    _migrated(f"sqlite:///{path}")
    return path


@pytest.fixture
def run(template, scratch, request):
    """Runs a history, without migrating at each of its many starts."""
    numbers = itertools.count()

    def on_sqlite(folder, migrated):
        path = folder / f"catalog{next(numbers)}.db"
        if migrated:
            shutil.copy(template, path)
        return f"sqlite:///{path}"

    def on_postgresql(_, migrated):
        postgres = request.getfixturevalue("postgres")
        url = postgres.new_database()
        request.addfinalizer(lambda: postgres.drop_database(url))
        # On one thread, a wait for a row's lock would never end.
        return (_migrated(url) if migrated else url) + "?options=-c%20lock_timeout%3D100"

    def run(seed):
        print(f"seed {seed}")
        new = on_postgresql if seed in ON_POSTGRESQL else on_sqlite
        folder = scratch()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(database, "migrate", lambda _: None)
            run_history(seed, folder, partial(new, folder), patch)

    return run


@pytest.mark.parametrize("seed", SEEDS)
def test_a_history_agrees_with_the_model(run, seed):
    run(seed)


def _skip_files(patch):
    sync = local._sync

    def sync_folders_and_markers(file):
        status = os.fstat(file)
        if stat.S_ISDIR(status.st_mode) or status.st_size < 128:
            sync(file)

    patch.setattr(local, "_sync", sync_folders_and_markers)


def _skip_the_folder(patch):
    sync = local._sync_folder
    patch.setattr(local, "_sync_folder", lambda path: "/shards/" in path or sync(path))


def _skip_its_parent(patch):
    sync = local._sync_folder
    patch.setattr(local, "_sync_folder", lambda path: path.endswith("/shards") or sync(path))


@pytest.mark.parametrize("forget", [_skip_files, _skip_the_folder, _skip_its_parent])
def test_histories_catch_a_missing_sync(run, monkeypatch, forget):
    forget(monkeypatch)
    with pytest.raises((StrewError, StartupError), match=r"cannot be read|Too little"):
        for seed in range(2, 30):
            run(seed)
