"""Everything that a store shows through S3, as plain JSON."""

import hashlib
import json

MASTER_KEY = "0123456789abcdef" * 4
CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "c" * 32}
USER = ("fixtureuser", "fixture-user-secret")
_DESCRIBED = ("ETag", "LastModified", "ContentType", "Metadata", "ChecksumCRC32", "ObjectLockMode")


def settings(variant):
    key = '[encryption]\nkey_file = "master.key"\n' if variant == "encrypted" else ""
    return f'segment_size = "512 KiB"\n[jobs]\nenabled = false\n{key}'


def contents(server):
    s3, found = server.s3(), {}
    for bucket in (entry["Name"] for entry in s3.list_buckets()["Buckets"]):
        listing = s3.list_object_versions(Bucket=bucket)
        uploads = s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
        found[bucket] = {
            "versions": [_version(s3, bucket, version) for version in listing["Versions"]],
            "markers": [marker["VersionId"] for marker in listing.get("DeleteMarkers", [])],
            "uploads": [_parts(s3, bucket, upload) for upload in uploads],
        }
    found["the user's buckets"] = [b["Name"] for b in server.s3(*USER).list_buckets()["Buckets"]]
    found["policy"] = json.loads(s3.get_bucket_policy(Bucket="history")["Policy"])
    found["lifecycle"] = s3.get_bucket_lifecycle_configuration(Bucket="history")["Rules"]
    return json.loads(json.dumps(found, default=lambda moment: moment.timestamp()))


def _version(s3, bucket, version):
    where = {"Bucket": bucket, "Key": version["Key"], "VersionId": version["VersionId"]}
    key = CUSTOMER_KEY if version["Key"] == "customer" else {}
    answer = s3.get_object(**where, **key, ChecksumMode="ENABLED")
    return where | {
        "sha256": hashlib.sha256(answer["Body"].read()).hexdigest(),
        "tags": s3.get_object_tagging(**where)["TagSet"],
        **{name: answer.get(name) for name in _DESCRIBED},
    }


def _parts(s3, bucket, upload):
    answer = s3.list_parts(Bucket=bucket, Key=upload["Key"], UploadId=upload["UploadId"])
    return [part["ETag"] for part in answer["Parts"]]
