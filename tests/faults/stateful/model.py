"""What a bucket should hold, in lists and dicts. Times are whole days."""

from dataclasses import dataclass, field

EXPIRING = "logs/"
EXPIRY_DAYS, NONCURRENT_DAYS, UPLOAD_DAYS = 2, 1, 3


@dataclass
class Version:
    body: bytes | None
    """None for a delete marker."""
    stamp: str = ""
    id: str | None = None
    """None until the store has told it."""
    born: int = 0
    superseded: int | None = None
    mode: str | None = None
    until: int = 0
    legal_hold: bool = False

    def is_retained(self, today, bypass=False):
        return today < self.until and (self.mode == "COMPLIANCE" or not bypass)

    def is_locked(self, today, bypass=False):
        return self.legal_hold or self.is_retained(today, bypass)


@dataclass
class Upload:
    key: str
    stamp: str
    born: int
    parts: dict[int, bytes] = field(default_factory=dict)


@dataclass
class Bucket:
    name: str
    versioning: str = "off"
    default_mode: str | None = None
    """Of a default retention of one day."""
    expires: bool = False
    keys: dict[str, list[Version]] = field(default_factory=dict)
    """Each key's newest first."""
    uploads: dict[str, Upload] = field(default_factory=dict)

    def find(self, key, version_id=None):
        return next((v for v in self.keys.get(key, ()) if version_id in (None, v.id)), None)

    def versions(self):
        return [(key, v) for key in sorted(self.keys, key=str.encode) for v in self.keys[key]]

    def objects(self):
        return [(k, v) for k, v in self.versions() if v.superseded is None and v.body is not None]

    def usage(self):
        bodies = [version.body for _, version in self.versions() if version.body is not None]
        parts = [part for upload in self.uploads.values() for part in upload.parts.values()]
        return len(bodies), sum(map(len, bodies + parts))

    def add(self, key, version, today):
        version.born = today
        if self.default_mode and version.body is not None and not version.mode:
            version.mode, version.until = self.default_mode, today + 1
        older = self.keys.get(key, [])
        if self.versioning != "enabled":
            version.id, older = "null", [one for one in older if one.id != "null"]
        if older and older[0].superseded is None:
            older[0].superseded = today
        self.keys[key] = [version, *older]

    def delete(self, key, today, marker_id=None):
        if self.versioning == "off":
            self.keys.pop(key, None)
        else:
            self.add(key, Version(None, id=marker_id), today)

    def remove(self, key, version):
        self.keys[key] = [one for one in self.keys[key] if one is not version]
        if self.keys[key]:
            self.keys[key][0].superseded = None
        else:
            del self.keys[key]

    def expire(self, today):
        """One run of the lifecycle job. An age is reached at the midnight after it."""
        if not self.expires:
            return
        for key, (latest, *older) in list(self.keys.items()):
            for version in older:
                if today > version.superseded + NONCURRENT_DAYS and not version.is_locked(today):
                    self.remove(key, version)
            if latest.body is None and not older:
                self.remove(key, latest)
            is_due = key.startswith(EXPIRING) and today > latest.born + EXPIRY_DAYS
            if is_due and latest.body is not None:
                self.delete(key, today)
        self.uploads = {i: u for i, u in self.uploads.items() if today <= u.born + UPLOAD_DAYS}
