from hypothesis import strategies as st

from strew.web.reads import http_date, parse_date, parse_range
from tests.support.fuzz import fuzzed, mangle, seeds

SMALL = st.integers(0, 12)


@fuzzed(SMALL, SMALL, SMALL)
def test_a_range_selects_what_a_slice_would(first, last, size):
    whole = range(size)
    assert parse_range(f"bytes={first}-").within(size) == (whole[first:] or None)
    assert parse_range(f"bytes=-{last}").within(size) == (whole[-last:] if last else None)
    both = parse_range(f"bytes={first}-{last}")
    assert both is None if first > last else both.within(size) == (whole[first : last + 1] or None)


@fuzzed(seeds, SMALL, examples=200)
def test_a_mangled_range_is_ignored_or_stays_inside_the_object(rng, size):
    wanted = parse_range(mangle(rng, b"bytes=2-10").decode("latin-1"))
    span = wanted and wanted.within(size)
    assert span is None or 0 <= span.start <= span.stop <= size


@fuzzed(seeds, st.integers(0, 2**32), examples=200)
def test_a_date_returns_and_a_mangled_one_is_a_time_or_ignored(rng, seconds):
    assert parse_date(http_date(seconds)) == seconds
    mangled = mangle(rng, http_date(seconds).encode()).decode("latin-1")
    assert isinstance(parse_date(mangled), float | None)
