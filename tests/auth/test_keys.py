from base64 import b64encode

import pytest

from strew.auth import Access, Caller
from strew.auth.acl import private
from tests.support.store import refused


@pytest.fixture
async def store(rig):
    return await rig.open()


@pytest.fixture
def access(store):
    return Access(store, "root-key", "root-secret")


@pytest.fixture
def caller(store, access):
    async def find(key_id):
        return Caller(access.find(await store.directory(), key_id), {})

    return find


@pytest.fixture
def create(store, caller):
    async def create(key_id, name):
        owner = (await caller(key_id)).require_create(await store.directory(), name)
        return await store.buckets.create(name, owner)

    return create


def basic(text):
    return "Basic " + b64encode(text.encode()).decode()


async def test_a_key_works_until_it_is_revoked(store, access):
    key = await access.create_key("Ann", {"photos": "read"})
    given = await access.create_key(key_id="backup", secret="with:a:colon")
    assert (len(key.id), len(key.secret)) == (20, 40)
    assert await access.list_keys() == [key, given]
    directory = await store.directory()
    assert access.check_basic(directory, basic("backup:with:a:colon")).name == "backup"
    assert access.check_basic(directory, basic("root-key:root-secret")).admin
    principal = access.check_basic(directory, basic(f"{key.id}:{key.secret}"))
    assert access.name_of(directory, principal.id) == "Ann"
    assert key.secret not in repr(principal)
    await access.revoke_key(key.id)
    with refused("Unauthorized"):
        access.check_basic(await store.directory(), basic(f"{key.id}:{key.secret}"))
    with refused("NotFound"):
        await access.change_key(key.id, admin=True)


async def test_what_proves_nothing(store, access):
    for header in (
        *map(basic, ["root-key:", "root-key:root-secreté", "unknown:root-secret", ":", "root-key"]),
        *("", "Basic", "Basic é", "Basic ===", basic("root-key:root-secret").replace("Basic", "X")),
    ):
        with refused("Unauthorized"):
            access.check_basic(await store.directory(), header)


async def test_a_bad_key_is_not_stored(access):
    key = await access.create_key(key_id="taken")
    for fields in (
        *({"key_id": key_id} for key_id in ("root-key", "", "a/b/c", "a:b:c", "*")),
        *({"secret": secret} for secret in ("", "short", "has a space", "ünïcödé-secret")),
        *({"grants": grants} for grants in ({"photos": "all"}, {"photo*": "read"}, {"": "read"})),
        {"name": "two\nlines"},
    ):
        with refused("InvalidArgument"):
            await access.create_key(**fields)
    with refused("OperationAborted"):
        await access.create_key(key_id="taken", admin=True)
    with refused("InvalidArgument"):
        await access.change_key("taken", grants={"photos": "all"})
    assert await access.list_keys() == [key]


async def test_who_may_create_a_bucket(access, create):
    await access.create_key(key_id="named", grants={"mine": "owner", "*": "write"})
    await access.create_key(key_id="tenant", can_create=True)
    with refused("AccessDenied"):
        await create("named", "another")
    with refused("BucketAlreadyExists"):
        await create("tenant", "mine")
    assert (await create("named", "mine")).owner != (await create("tenant", "another")).owner


async def test_nothing_is_left_of_a_grant_that_was_taken_away(access, caller, create):
    await access.create_key(key_id="ann", grants={"photos": "owner"})
    bucket = await create("ann", "photos")
    assert (await caller("ann")).owner_of_new_object(bucket) == bucket.owner
    await access.change_key("ann", grants={})
    assert not (await caller("ann")).may("s3:ListBucket", bucket)


async def test_a_name_that_other_keys_hold_is_created_for_the_store(access, caller, create):
    await access.create_key(key_id="ann", can_create=True, grants={"own": "owner", "ours": "owner"})
    await access.create_key(key_id="bob", grants={"ours": "write"})
    own, ours = await create("ann", "own"), await create("ann", "ours")
    await access.change_key("ann", grants={})
    ann = await caller("ann")
    assert ann.may("s3:ListBucket", own) and not ann.may("s3:ListBucket", ours)


async def test_a_reused_id_inherits_nothing_but_a_new_secret_keeps_all(
    rig, store, access, caller, create
):
    await access.create_key(key_id="ann", can_create=True)
    own = await create("ann", "photos")
    shared = await rig.change_bucket(config={"acl": private(own.owner)})
    await access.change_key("ann", secret="a-new-secret")
    ann = await caller("ann")
    assert ann.visible_buckets(await store.directory()) == [own]
    assert ann.may("s3:ListBucket", shared)
    await access.revoke_key("ann")
    await access.create_key(key_id="ann", secret="a-new-secret", can_create=True)
    newcomer = await caller("ann")
    assert not any(newcomer.may("s3:ListBucket", bucket) for bucket in (own, shared))
