"""Corners of AWS's behaviour that a client depends on."""

from tests.support.wire import Wire


def test_a_plus_in_a_copy_source_is_a_space(server):
    """s5cmd encodes so. Taken for a plus, its `mv` would copy one object and delete another."""
    wire = Wire(server)
    wire.request("PUT", "/plus-or-space")
    wire.request("PUT", "/plus-or-space/a%20b", body=b"space")
    wire.request("PUT", "/plus-or-space/a%2Bb", body=b"plus")
    for source, expected in ("a+b", b"space"), ("a%20b", b"space"), ("a%2Bb", b"plus"):
        wire.request("PUT", "/plus-or-space/copy", {"x-amz-copy-source": f"plus-or-space/{source}"})
        assert wire.request("GET", "/plus-or-space/copy").body == expected


def test_a_failed_condition_is_named(server):
    """s3fs raises FileExistsError only on seeing this."""
    wire = Wire(server)
    wire.request("PUT", "/named-condition")
    wire.request("PUT", "/named-condition/key")
    for header, value in ("If-None-Match", "*"), ("If-Match", "other"):
        answer = wire.request("PUT", "/named-condition/key", {header.lower(): value})
        assert f"<Condition>{header}</Condition>".encode() in answer.body
    assert b"Condition" not in wire.request("GET", "/named-condition/absent").body
