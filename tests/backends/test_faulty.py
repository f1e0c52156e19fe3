"""Other tests are only as good as the faults that they believe they inject."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from strew_backends import MARKER, Denied, Full, Unreachable, open_backend
from tests.support.faults import FaultyBackend


@pytest.fixture
def backend(tmp_path):
    inner = open_backend("local", path=tmp_path)
    inner.put(MARKER, b"{}")
    inner.put("a", b"abcd")
    return FaultyBackend(inner)


def test_a_failure_strikes_only_the_chosen_calls(backend):
    backend.fail("get", error=Denied, prefix="a", after=1, times=1)
    assert (backend.get(MARKER), backend.get("a")) == (b"{}", b"abcd")
    with pytest.raises(Denied):
        backend.get("a")
    assert backend.get("a", 3) == b"d"
    assert (backend.calls, backend.bytes) == ({"get": 4}, {"get": 7})


def test_a_hang_lasts_until_healed(backend):
    hang = backend.hang()
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(backend.get, "a")
        assert hang.reached.wait(60) and not read.done()
        backend.heal()
        assert read.result() == b"abcd"


def test_spoiled_puts_leave_what_they_say(backend):
    for name, spoil, error in [
        ("put/torn", backend.tear, Unreachable),
        ("put/lost", backend.lose_answer, Unreachable),
        ("put/full", backend.fill, Full),
    ]:
        spoil(times=1)
        with pytest.raises(error):
            backend.put(name, b"1234")
    assert dict(backend.list("put/")) == {"put/torn": 2, "put/lost": 4}


def test_a_flip_stays_at_its_place_in_the_value(backend):
    backend.flip(offset=1, mask=0x20)
    assert [backend.get("a", start) for start in range(3)] == [b"aBcd", b"Bcd", b"cd"]
