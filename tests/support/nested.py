"""A Strew server as a backend."""

import secrets
from contextlib import closing


def backend_options(server):
    """The options of an `s3` backend in a fresh bucket."""
    bucket = f"shards-{secrets.token_hex(6)}"
    with closing(server.s3()) as s3:
        s3.create_bucket(Bucket=bucket)
    trust = {"ca_file": str(server.certificate)} if server.certificate else {}
    return trust | {
        "endpoint": server.endpoint,
        "bucket": bucket,
        "access_key": server.access_key,
        "secret_key": server.secret_key,
        "connect_timeout": 30,
    }
