from io import BytesIO

import urllib3
from given import ACCESS_KEY, CA_FILE, ENDPOINT, REGION, SECRET_KEY, files_by_key, place_for
from minio import Minio
from minio.commonconfig import ComposeSource
from minio.deleteobjects import DeleteObject

scheme, host = ENDPOINT.split("://")
client = Minio(
    host, access_key=ACCESS_KEY, secret_key=SECRET_KEY, region=REGION, secure=scheme == "https"
)


def create(bucket):
    assert not client.bucket_exists(bucket)
    client.make_bucket(bucket)


def upload(bucket, folder):
    for key, path in files_by_key(folder).items():
        client.fput_object(bucket, key, str(path))


def download(bucket, target):
    for item in client.list_objects(bucket, recursive=True):
        client.fget_object(bucket, item.object_name, str(place_for(item.object_name, target)))


def habits(bucket, folder):
    """A stream of unknown length, composing, a presigned URL, and a bulk delete."""
    key, path = max(files_by_key(folder).items(), key=lambda item: item[1].stat().st_size)
    client.put_object(bucket, "tail", BytesIO(b"the end"), length=-1, part_size=5 << 20)
    sources = [ComposeSource(bucket, key), ComposeSource(bucket, "tail")]
    client.compose_object(bucket, "joined +", sources)
    url = client.presigned_get_object(bucket, "joined +")
    joined = urllib3.PoolManager(ca_certs=CA_FILE).request("GET", url).data
    assert joined == path.read_bytes() + b"the end"
    everything = client.list_objects(bucket, recursive=True)
    assert not list(
        client.remove_objects(bucket, [DeleteObject(o.object_name) for o in everything])
    )
    client.remove_bucket(bucket)
    assert not client.bucket_exists(bucket)
