import boto3
import urllib3
from botocore.config import Config
from given import ACCESS_KEY, CA_FILE, ENDPOINT, REGION, SECRET_KEY, files_by_key, place_for


def connect(config=None):
    return boto3.client(
        "s3",
        endpoint_url=ENDPOINT,
        region_name=REGION,
        aws_access_key_id=ACCESS_KEY,
        aws_secret_access_key=SECRET_KEY,
        verify=CA_FILE,
        config=config,
    )


s3 = connect()


def create(bucket):
    s3.create_bucket(Bucket=bucket)


def upload(bucket, folder):
    for key, path in files_by_key(folder).items():
        s3.upload_file(path, bucket, key)


def download(bucket, target):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, MaxKeys=5)
    for key in pages.search("Contents[].Key"):
        s3.download_file(bucket, key, place_for(key, target))


def habits(bucket, folder):
    """Presigned URLs and forms, in the default signature (V2) and in V4; a managed copy."""
    http = urllib3.PoolManager(ca_certs=CA_FILE)
    signers = {"v2": s3, "v4": connect(Config(signature_version="s3v4"))}
    for key, path in files_by_key(folder).items():
        whole = path.read_bytes()
        data = whole[:100_000]
        for version, signer in signers.items():
            put, posted = f"{version}/put/{key}", f"{version}/posted/{key}"
            url = signer.generate_presigned_url("put_object", {"Bucket": bucket, "Key": put})
            assert http.request("PUT", url, body=data).status == 200, put
            form = signer.generate_presigned_post(bucket, posted)
            fields = form["fields"] | {"file": ("file", data)}
            assert http.request("POST", form["url"], fields=fields).status == 204, posted
            for name in (put, posted):
                url = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": name})
                assert http.request("GET", url).data == data, name
        s3.copy({"Bucket": bucket, "Key": key}, bucket, f"copy/{key}")
        assert s3.get_object(Bucket=bucket, Key=f"copy/{key}")["Body"].read() == whole, key
