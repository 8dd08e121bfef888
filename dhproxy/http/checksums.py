"""The fields with which clients check a body, and which so must not go with other bytes."""

import re

from dhproxy.http.fields import Fields

# Object stores each have their own. Metadata is the uploader's, and no client checks a body by it.
_CHECKSUM = re.compile(
    rb"(?!.*-meta-)(?:content-digest|x-goog-hash|.*checksum.*|.*content-hash"
    rb"|.*-(?:md5|sha-?\d+|crc\d+[a-z]*))",
    re.IGNORECASE,
)


def without_checksums(fields: Fields) -> Fields:
    return [field for field in fields if not _CHECKSUM.fullmatch(field[0])]
