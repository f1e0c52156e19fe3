import pytest

from tests.support.rest import lose_backends, new_bucket, problem
from tests.support.server import Server


def test_a_bucket_from_creation_to_deletion(api):
    settings = {"scheme": "2+1", "code": "xor", "ecc": "burst", "quota": 100}
    name = new_bucket(api, **settings, backends=["disk3", "disk2", "disk1"])
    url = f"/v1/buckets/{name}"
    assert problem(api.put(url)) == (409, "BucketAlreadyExists")
    api.put(f"{url}/objects/k", content=b"abc")
    shown = api.get(url).json()
    assert shown.items() >= {**settings, "objects": 1, "bytes": 3, "grant": "owner"}.items()
    assert shown in api.get("/v1/buckets").json()["buckets"]
    (segment,) = api.get(f"{url}/placement/k").json()["segments"]
    assert sorted(shard["backend"] for shard in segment["shards"]) == ["disk1", "disk2", "disk3"]
    assert api.patch(url, json={"ecc": None}).json() == {**shown, "ecc": None}
    assert problem(api.delete(url)) == (409, "BucketNotEmpty")
    api.delete(f"{url}/objects/k")
    assert api.delete(url).status_code == 204
    assert problem(api.get(url)) == (404, "NoSuchBucket")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scheme": "10+4"}, "needs 14 backends"),
        ({"scheme": "four"}, "such as 4+2"),
        ({"code": "xor"}, "xor"),
        ({"ecc": "magic"}, "choose from"),
        ({"backends": ["disk9"]}, "disk9"),
        ({"object_lock": True}, "needs versioning"),
        ({"retention": {"mode": "compliance", "days": 1}}, "needs object lock"),
        ({"retention": {"mode": "compliance"}}, "either days or years"),
    ],
)
def test_bad_settings_change_nothing(api, url, settings, cause):
    before = api.get(url).json()
    assert cause in api.patch(url, json={"quota": 1, **settings}).json()["detail"]
    assert api.get(url).json() == before


def test_a_key_from_creation_to_revoking(api, bucket, url):
    made = api.post("/v1/keys", json={"name": "<b>", "grants": {bucket: "read"}}).json()
    auth, route = (made["id"], made.pop("secret")), f"/v1/keys/{made['id']}"
    assert made == api.get(route).json() and made in api.get("/v1/keys").json()["keys"]
    assert api.get("/v1/me", auth=auth).json()["grants"] == {bucket: "read"}
    assert [one["name"] for one in api.get("/v1/buckets", auth=auth).json()["buckets"]] == [bucket]
    assert api.put(f"{url}/objects/k", auth=auth).status_code == 403
    assert "secret" not in api.patch(route, json={"grants": {bucket: "owner"}}).json()
    assert api.put(f"{url}/objects/k", auth=auth).status_code == 201
    assert api.patch(url, json={"versioning": "enabled"}, auth=auth).status_code == 200
    for settings in ({"quota": None}, {"scheme": "1+0"}):
        assert api.patch(url, json=settings, auth=auth).status_code == 403
    assert api.patch(route, json={"admin": True}, auth=auth).status_code == 403
    assert api.delete(route).status_code == 204
    assert api.get("/v1/me", auth=auth).status_code == 401


def test_jobs_are_steered_and_losses_are_shown(tmp_path):
    with Server(tmp_path, "[jobs]\nenabled = false") as server, server.api() as api:
        job = api.post("/v1/jobs", json={"kind": "scrub", "deep": True, "rate": 1000}).json()
        assert (job["state"], job["parameters"], job["rate"]) == ("queued", {"deep": True}, 1000)
        route = f"/v1/jobs/{job['id']}"
        assert api.get("/v1/jobs").json()["jobs"] == [job]
        assert api.get("/v1/status").json()["backlog"]["waiting_jobs"] == 1
        for verb, state in [("pause", "paused"), ("resume", "queued"), ("cancel", "cancelled")]:
            assert api.post(f"{route}/{verb}").json()["state"] == state
        assert problem(api.post(f"{route}/resume")) == (409, "OperationAborted")
        assert problem(api.get("/v1/jobs/%00")) == (404, "NoSuchJob")
        assert problem(api.post("/v1/jobs", json={"kind": "gc", "deep": True}))[0] == 400

        url = f"/v1/buckets/{new_bucket(api)}"
        api.put(f"{url}/objects/k", content=b"x" * 100_000)  # Less may fit in one shard.
        assert api.get("/v1/status?without=disk1&without=disk2").json()["verdict"] == "at risk"
        assert problem(api.get("/v1/status?without=moon")) == (404, "NoSuchBackend")
        lose_backends(server, "disk1", "disk2")
        assert api.post("/v1/backends/disk1/replace").json()["kind"] == "repair"
        placement = api.get(f"{url}/placement/k").json()
        states = {shard["backend"]: shard["state"] for shard in placement["segments"][0]["shards"]}
        assert (states[None], states["disk2"], states["disk3"]) == ("lost", "unreachable", "sound")
        assert placement["can_lose"]["backends"] == 0
        assert api.get("/readyz").status_code == 200

        lose_backends(server, "disk3", "disk4", "disk5")
        states = [backend["state"] for backend in api.get("/v1/backends").json()["backends"]]
        assert states.count("down") == 4
        assert problem(api.get(f"{url}/objects/k")) == (503, "ServiceUnavailable")
        assert problem(api.get("/readyz")) == (503, "ServiceUnavailable")
        assert api.get("/healthz").status_code == 200
