"""The files that every client carries."""

from hashlib import sha256

from tests.support.store import noise

LARGE = "large file+1.bin"
AWKWARD_NAMES = [
    " spaces  in and around ",
    "plus+and=equals&amp;",
    "100% %2F %zz",
    "query?x-id=1#fragment",
    "<tag> 'single' \"double\"",
    "marks~!@$^*(),:;[]{}|`",
    "back\\slash",
    "ünïcödé 日本語 🪣",
    "decompose\u0301d",
    ".hidden/...",
    "a folder+/deep/er/file.txt",
    "a folder+.txt",
]


def write_sample(folder):
    """Folders of different names get different bytes, so that no client can deduplicate them."""
    sizes = {"empty": 0, LARGE: (10 << 20) + 1}
    sizes |= {name: 1 + 9000 * number for number, name in enumerate(AWKWARD_NAMES)}
    for name, size in sizes.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(noise(size, folder.name))
    return folder


def digests(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): sha256(path.read_bytes()).hexdigest() for path in files}
