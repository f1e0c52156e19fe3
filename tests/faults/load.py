"""A mixed load whose clients check every answer against what they were told before."""

import contextlib
import hashlib
import random
import threading
from collections import Counter

from botocore.exceptions import BotoCoreError, ClientError

from tests.support.watching import eventually

BUCKET = "load"
_SIZES = (0, 100, 5_000, 70_000, 300_000)


def status_of(error):
    """0 for a connection that was cut."""
    if isinstance(error, ClientError):
        return error.response["ResponseMetadata"]["HTTPStatusCode"]
    return 0


class Owner:
    """The only writer of its keys. Each may hold what was last acknowledged, or tried since."""

    def __init__(self, s3, name):
        self._s3 = s3
        self._prefix = f"{name}/"
        self._random = random.Random(name)
        self._possible = {f"{name}/{number}": {None} for number in range(8)}

    def step(self):
        key = self._random.choice(list(self._possible))
        steps = (self._put, self._upload_in_parts, self._delete, self._get, self._list)
        self._random.choices(steps, (5, 1, 1, 6, 1))[0](key)

    def verify(self):
        for key in self._possible:
            self._get(key)
        self._list(None)

    def _put(self, key):
        body = self._new_body()
        with self._changing(key, body):
            self._s3.put_object(Bucket=BUCKET, Key=key, Body=body)

    def _upload_in_parts(self, key):
        body, upload = self._new_body(), {"Bucket": BUCKET, "Key": key}
        upload["UploadId"] = self._s3.create_multipart_upload(**upload)["UploadId"]
        etag = self._s3.upload_part(**upload, PartNumber=1, Body=body)["ETag"]
        with self._changing(key, body):
            parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
            self._s3.complete_multipart_upload(**upload, MultipartUpload=parts)

    def _delete(self, key):
        with self._changing(key, None):
            self._s3.delete_object(Bucket=BUCKET, Key=key)

    def _get(self, key):
        try:
            found = _digest(self._s3.get_object(Bucket=BUCKET, Key=key)["Body"].read())
        except self._s3.exceptions.NoSuchKey:
            found = None
        assert found in self._possible[key], f"{key} is stale or lost"

    def _list(self, _):
        page = self._s3.list_objects_v2(Bucket=BUCKET, Prefix=self._prefix)
        listed = {entry["Key"] for entry in page.get("Contents", ())}
        for key, possible in self._possible.items():
            assert (key in listed) in {state is not None for state in possible}, key

    def _new_body(self):
        return self._random.randbytes(self._random.choice(_SIZES))

    @contextlib.contextmanager
    def _changing(self, key, body):
        self._possible[key].add(_digest(body))
        yield
        self._possible[key] = {_digest(body)}


class Racer:
    """Raises a counter that others raise too, by compare-and-swap."""

    def __init__(self, s3, name, won):
        self._s3 = s3
        self._name = name
        self._won = won

    def step(self):
        count, etag = self._read()
        try:
            body = f"{count + 1} by {self._name}"
            self._s3.put_object(Bucket=BUCKET, Key="counter", Body=body, IfMatch=etag)
        except ClientError as error:
            if status_of(error) != 412:
                raise
        else:
            self._won.append(count + 1)

    def verify(self):
        self._read()
        assert self._won and len(set(self._won)) == len(self._won), "a race had two winners"

    def _read(self):
        least = max(self._won, default=0)
        answer = self._s3.get_object(Bucket=BUCKET, Key="counter")
        count = int(answer["Body"].read().split()[0])
        assert count >= least, "the counter went back"
        return count, answer["ETag"]


class Load:
    def __init__(self, s3):
        s3.create_bucket(Bucket=BUCKET)
        s3.put_object(Bucket=BUCKET, Key="counter", Body="0")
        won = []
        self._clients = [Owner(s3, f"owner{number}") for number in range(3)]
        self._clients += [Racer(s3, f"racer{number}", won) for number in range(3)]
        self._threads = [threading.Thread(target=self._run, args=[c]) for c in self._clients]
        self._ended = threading.Event()
        self._steps = dict.fromkeys(self._clients, 0)
        self._steps_since_failure = dict.fromkeys(self._clients, 0)
        self._failures = []
        self._faults = []

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *_):
        self._ended.set()
        for thread in self._threads:
            thread.join()
        if self._faults:
            raise self._faults[0]
        if kind is None:
            for client in self._clients:
                client.verify()

    def run(self, steps=10):
        """Until each client has had so many successes in a row. Counts the failures by status."""
        self._wait(steps, self._steps_since_failure)
        failures, self._failures = self._failures, []
        return Counter(failures)

    def attempt(self, steps):
        """Until each client has tried so many times."""
        self._wait(steps, self._steps)

    def _wait(self, steps, progress):
        start = dict(self._steps)

        def reached(client):
            return min(progress[client], self._steps[client] - start[client]) >= steps

        eventually(lambda: self._faults or all(map(reached, self._clients)))
        if self._faults:
            raise self._faults[0]

    def _run(self, client):
        while not self._ended.is_set():
            try:
                client.step()
                self._steps_since_failure[client] += 1
            except (BotoCoreError, ClientError) as error:
                self._failures.append(status_of(error))
                self._steps_since_failure[client] = 0
                self._ended.wait(0.1)
            except Exception as fault:
                self._faults.append(fault)
                return
            self._steps[client] += 1


def _digest(body):
    return None if body is None else hashlib.sha256(body).hexdigest()
