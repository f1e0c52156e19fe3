import codecs

import pytest
from hypothesis import strategies as st

from strew.errors import StrewError
from strew.s3 import xml
from tests.support.fuzz import fuzzed, mangle, seeds

DOCUMENT = f'<Delete xmlns="{xml.NAMESPACE}"><Object><Key>café &amp; </Key></Object></Delete>'
LEGAL = st.characters(codec="utf-8", exclude_categories=["Cn"])


def key_of(raw):
    return xml.parse(raw, "Delete").findtext("Object/Key")


@pytest.mark.parametrize(
    "raw",
    [
        DOCUMENT.encode(),
        codecs.BOM_UTF8 + DOCUMENT.encode(),
        DOCUMENT.encode("utf-16"),
        DOCUMENT.encode("utf-16-be"),
        f'\r\n <?xml version="1.0" encoding="UTF-8"?>\r\n{DOCUMENT}\r\n'.encode("utf-16"),
        f'<?xml version="1.0" encoding="UTF-16"?>{DOCUMENT}'.encode(),
        f"<?xml version='1.0' encoding='ISO-8859-1'?>{DOCUMENT}".encode("latin-1"),
        '<s:Delete xmlns:s="x"><s:Object><s:Key>café &#38; </s:Key></s:Object></s:Delete>'.encode(),
    ],
)
def test_documents_as_people_save_them(raw):
    assert key_of(raw) == "café & "


@pytest.mark.parametrize(
    ("written", "key"),
    [("a\x01b", "a\x01b"), ("&#1;&#x1F;", "\x01\x1f"), ("<![CDATA[&#1;\x02]]>", "&#1;\x02")],
)
def test_keys_may_hold_control_characters(written, key):
    assert key_of(f"<Delete><Object><Key>{written}</Key></Object></Delete>".encode()) == key


def test_a_noncharacter_is_never_taken_for_a_control_character():
    assert key_of(b"<Delete><Object><Key>&#xFDD1;</Key></Object></Delete>") == "\ufdd1"
    with pytest.raises(StrewError, match="noncharacters"):
        key_of(b"<Delete><Object><Key>&#xFDD1;&#1;</Key></Object></Delete>")


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"", "no element found"),
        (b"<Other/>", "expected <Delete>"),
        (b"<Delete>\n<a></Delete>", "line 2"),
        (b'<!DOCTYPE d [<!ENTITY e "x">]><Delete>&e;</Delete>', "entities"),
        (b"<Delete>" + b"<a>" * 32, "32 deep"),
        (b"<Delete>" + b"<a/>" * 100_000, "100,000"),
        ("<Delete>é</Delete>".encode("latin-1"), "save it as UTF-8"),
    ],
    ids=range(7),
)
def test_refusals_name_their_cause(raw, cause):
    with pytest.raises(StrewError, match=cause) as refusal:
        xml.parse(raw, "Delete")
    assert refusal.value.code == "MalformedXML"


def test_render():
    content = {"@a": '"', "B": [1, {"C": True}], "Gone": None, "": [{"D": "<"}, {"E": ""}]}
    expected = '<A a="&quot;"><B>1</B><B><C>true</C></B><D>&lt;</D><E></E></A>'
    assert xml.render("A", content) == expected
    assert xml.timestamp(1733779320.25) == "2024-12-09T21:22:00.250Z"


@fuzzed(st.text(LEGAL))
def test_any_text_survives_writing_and_reading(text):
    assert key_of(xml.render("Delete", {"Object": {"Key": text}}).encode()) == text


@fuzzed(seeds, examples=300)
def test_mangled_documents_parse_or_are_refused(rng):
    raw = f'<?xml version="1.0"?>{DOCUMENT}'.encode(rng.choice(["utf-8", "utf-16"]))
    try:
        assert xml.parse(mangle(rng, raw), "Delete").tag == "Delete"
    except StrewError as error:
        assert error.code == "MalformedXML"
