import base64
import hashlib
import http.client
import socket
from urllib.parse import quote

import pytest

from tests.support.rest import new_bucket, problem
from tests.support.store import noise

ODD_KEYS = ["a\nb", "end\n", "a//b", "/lead", "a/../b", "..", "dir/", "q?x=1#f", "%2F+ é😀", "n\0l"]


def basic(server):
    return "Basic " + base64.b64encode(f"{server.access_key}:{server.secret_key}".encode()).decode()


def raw(server, method, target, body=None):
    """httpx would tidy the path."""
    connection = http.client.HTTPConnection("127.0.0.1", server.api_port, timeout=30)
    connection.request(method, target, body, {"authorization": basic(server)})
    with connection.getresponse() as response:
        answer = response.status, response.read()
    connection.close()
    return answer


def test_a_large_object_streams_both_ways_and_s3_sees_it(server, api, bucket, url):
    data = noise(26_000_000)
    pieces = (data[start : start + 70_000] for start in range(0, len(data), 70_000))
    put = api.put(f"{url}/objects/big", content=pieces, headers={"content-type": "image/png"})
    assert (put.status_code, put.json()["etag"]) == (201, hashlib.md5(data).hexdigest())
    got = api.get(f"{url}/objects/big")
    assert (got.content, got.headers["content-type"]) == (data, "image/png")
    assert api.head(f"{url}/objects/big").headers["content-length"] == "26000000"
    assert server.s3().get_object(Bucket=bucket, Key="big")["Body"].read() == data

    first = api.get(f"{url}/placement/big", params={"limit": 1}).json()
    second = api.get(f"{url}/placement/big", params={"start": first["next"]}).json()
    assert first["can_lose"] == {"backends": 2, "zones": 2} and second["next"] is None
    assert sum(one["length"] for one in first["segments"] + second["segments"]) == len(data)
    shards = first["segments"][0]["shards"]
    assert [shard["role"] for shard in shards] == ["data"] * 4 + ["parity"] * 2
    assert all((server.backend_folder(s["backend"]) / s["name"]).is_file() for s in shards)

    assert api.delete(f"{url}/objects/big").status_code == 204
    assert problem(api.get(f"{url}/objects/big")) == (404, "NoSuchKey")


def test_odd_keys_survive_in_the_path_and_in_the_query(server, api, url):
    for key in ODD_KEYS:
        assert raw(server, "PUT", f"{url}/objects/{quote(key)}", key.encode())[0] == 201
    listed = [one["key"] for one in api.get(f"{url}/objects").json()["objects"]]
    assert listed == sorted(ODD_KEYS)
    for key in ODD_KEYS:
        assert api.get(f"{url}/object", params={"key": key}).content == key.encode()
        assert raw(server, "GET", f"{url}/objects/{quote(key, safe='')}") == (200, key.encode())


@pytest.mark.parametrize("target", ["objects/%ff", "object?key=%ff", "objects/" + "k" * 1025])
def test_a_bad_key_is_refused(server, api, url, target):
    assert raw(server, "PUT", f"{url}/{target}", b"x")[0] == 400
    assert api.get(f"{url}/objects").json()["objects"] == []


def test_ranges_and_conditions(api, url):
    etag = api.put(f"{url}/objects/k", content=b"0123456789").headers["etag"]

    def get(**headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return api.get(f"{url}/objects/k", headers=named)

    part = get(range="bytes=2-4")
    assert (part.status_code, part.content) == (206, b"234")
    assert part.headers["content-range"] == "bytes 2-4/10"
    assert get(range="bytes=-3", if_range=etag).content == b"789"
    assert get(range="bytes=-3", if_range='"other"').content == b"0123456789"
    assert problem(get(range="bytes=10-")) == (416, "InvalidRange")
    assert get(if_none_match=etag).status_code == 304
    assert problem(get(if_match='"other"')) == (412, "PreconditionFailed")

    wrong_md5 = base64.b64encode(bytes(16)).decode()
    for headers, refusal in [
        ({"if-none-match": "*"}, (412, "PreconditionFailed")),
        ({"if-match": '"other"'}, (412, "PreconditionFailed")),
        ({"content-md5": wrong_md5}, (400, "BadDigest")),
        ({"content-md5": "?"}, (400, "InvalidDigest")),
        ({"content-range": "bytes 0-2/10"}, (400, "InvalidRequest")),
    ]:
        assert problem(api.put(f"{url}/objects/k", content=b"new", headers=headers)) == refusal
    assert api.delete(f"{url}/objects/k", headers={"if-match": '"other"'}).status_code == 412
    assert problem(api.delete(f"{url}/objects/k?verison=1")) == (400, "InvalidArgument")
    assert get().content == b"0123456789"


@pytest.mark.parametrize("kind", ["text/html", "image/svg+xml", "text/JavaScript"])
def test_a_download_is_never_a_page(api, url, kind):
    api.put(f"{url}/object?key=a/%22%0A.html", content=b"<script>", headers={"content-type": kind})
    headers = api.get(f"{url}/object?key=a/%22%0A.html").headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["content-disposition"] == "attachment; filename*=UTF-8''%22%0A.html"
    assert headers["x-content-type-options"] == "nosniff"
    assert "sandbox" in headers["content-security-policy"]


def test_a_cut_upload_leaves_nothing(server, api, url):
    head = f"PUT {url}/objects/cut HTTP/1.1\r\nHost: x\r\nAuthorization: {basic(server)}\r\n"
    with socket.create_connection(("127.0.0.1", server.api_port), timeout=30) as connection:
        connection.sendall(f"{head}Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n".encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(100) == b""
    api.put(f"{url}/objects/later", content=b"x")
    assert [one["key"] for one in api.get(f"{url}/objects").json()["objects"]] == ["later"]


def test_an_early_refusal_reaches_the_sender_and_closes(api, url):
    refusal = api.put("/v1/buckets/not-there/objects/k", content=bytes(5_000_000))
    assert problem(refusal) == (404, "NoSuchBucket")
    assert refusal.headers["connection"] == "close"
    assert "connection" not in api.put(f"{url}/objects/k", content=b"x").headers
    assert "connection" not in api.patch(url, json={}).headers


def test_listing_pages(api, url):
    for key in ["a", "d/1", "d/2", "e", "f/1"]:
        api.put(f"{url}/objects/{key}", content=b"")
    seen, query = [], {"delimiter": "/", "limit": 1, "after": ""}
    while query["after"] is not None:
        page = api.get(f"{url}/objects", params=query).json()
        seen += [one["key"] for one in page["objects"]] + page["prefixes"]
        query["after"] = page["next"]
    assert seen == ["a", "d/", "e", "f/"]
    assert len(api.get(f"{url}/objects?prefix=d/").json()["objects"]) == 2
    assert problem(api.get(f"{url}/objects?limit=1001")) == (400, "InvalidArgument")
    assert api.get(f"{url}/placement/a").json()["can_lose"] is None


def test_versions_are_listed_read_restored_and_removed(api):
    url = f"/v1/buckets/{new_bucket(api, versioning='enabled')}"
    old, new = (api.put(f"{url}/objects/k", content=v).json()["version"] for v in (b"1", b"2"))
    api.delete(f"{url}/objects/k")
    first = api.get(f"{url}/versions?limit=2").json()
    query = {"after": first["next"], "after_version": first["next_version"]}
    marker, *rest = first["versions"] + api.get(f"{url}/versions", params=query).json()["versions"]
    assert marker["delete_marker"] and marker["latest"]
    assert [one["version"] for one in rest] == [new, old]
    assert api.get(f"{url}/objects/k?version={new}").content == b"2"
    assert api.post(f"{url}/restore/k?version={old}").status_code == 201
    assert api.delete(f"{url}/objects/k?version={old}").status_code == 204
    assert api.get(f"{url}/objects/k").content == b"1"
    assert problem(api.get(f"{url}/objects/k?version={old}")) == (404, "NoSuchVersion")
    assert problem(api.delete(f"{url}/objects/k?version=")) == (400, "InvalidArgument")


@pytest.mark.parametrize(("mode", "bypassed"), [("governance", 204), ("compliance", 403)])
def test_locks_hold(api, mode, bypassed):
    name = new_bucket(api, object_lock=True, retention={"mode": mode, "days": 1})
    target = f"/v1/buckets/{name}/objects/k"
    target += "?version=" + api.put(target, content=b"x").json()["version"]
    assert problem(api.delete(target)) == (403, "AccessDenied")
    assert api.delete(f"{target}&bypass_governance=true").status_code == bypassed


def test_quotas_hold(api, url):
    api.patch(url, json={"quota": 5})
    assert problem(api.put(f"{url}/objects/k", content=b"123456")) == (403, "QuotaExceeded")
    assert problem(api.put(f"{url}/objects/k", content=iter([b"123456"]))) == (403, "QuotaExceeded")
    assert api.patch(url, json={"quota": None}).json()["quota"] is None
    assert api.put(f"{url}/objects/k", content=b"123456").status_code == 201


def test_a_link_downloads_one_object_while_its_key_may(api, bucket, url):
    key = api.post("/v1/keys", json={"grants": {bucket: "read"}}).json()
    for name in ("one", "two"):
        api.put(f"{url}/objects/{name}", content=name.encode())
    link = api.post(f"{url}/links/one", auth=(key["id"], key["secret"])).json()["url"]
    assert api.get(link, auth=None).content == b"one"
    head, expires, signature = link.split("%3A")
    for forged in (link.replace("key=one", "key=two"), f"{head}%3A9{expires}%3A{signature}", head):
        assert problem(api.get(forged, auth=None)) == (403, "SignatureDoesNotMatch")
    api.patch(f"/v1/keys/{key['id']}", json={"grants": {}})
    assert api.get(link, auth=None).status_code == 401
