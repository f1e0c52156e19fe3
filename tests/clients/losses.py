"""Taking backends from a running server, and giving them back."""

from contextlib import contextmanager

from tests.support.ports import wait_until_ready


@contextmanager
def without_backends(server, names):
    moves = {server.backend_folder(name): server.folder / f"lost-{name}" for name in names}
    for folder, elsewhere in moves.items():
        folder.rename(elsewhere)
    try:
        wait_until_down(server, names)
        yield
    finally:
        for folder, elsewhere in moves.items():
            elsewhere.rename(folder)
        wait_until_down(server, [])


def wait_until_down(server, names):
    """Wait until the server takes exactly these backends for down."""

    def noticed():
        backends = api.get("/v1/backends").raise_for_status().json()["backends"]
        return {backend["name"] for backend in backends if backend["state"] == "down"} == set(names)

    with server.api() as api:
        wait_until_ready(noticed, server.process, server.log)


def data_holders(server, bucket, key):
    """The backends with the data shards of an object's first segment."""
    with server.api() as api:
        answer = api.get(f"/v1/buckets/{bucket}/placement", params={"key": key})
    shards = answer.raise_for_status().json()["segments"][0]["shards"]
    return [shard["backend"] for shard in shards if shard["role"] == "data"]
