"""A site whose every right answer can be computed."""

import json
from hashlib import shake_128

KINDS = {
    "public": ["Cache-Control: max-age=5"],
    "brief": ["Cache-Control: public, max-age=0"],
    "lenient": ["Cache-Control: max-age=2, stale-while-revalidate=3, stale-if-error=9"],
    "checked": ["Cache-Control: no-cache"],
    "language": ["Cache-Control: max-age=5", "Vary: Accept-Language"],
    "private": ["Cache-Control: private, max-age=5"],
    "no-store": ["Cache-Control: no-store"],
    "cookie": ["Cache-Control: public, max-age=5"],
    "credentials": ["Cache-Control: max-age=5"],
}
MEMBERS = {
    "member-s-maxage": ["Cache-Control: max-age=60, s-maxage=0"],
    "member-revalidate": ["Cache-Control: public, max-age=0, must-revalidate"],
    "member-expired": ["Cache-Control: public", "Expires: Wed, 01 Jan 2020 00:00:00 GMT"],
    "member-aged": ["Cache-Control: public, max-age=60", "Age: 600"],
    "member-cdn": ["Cache-Control: public, max-age=60", "CDN-Cache-Control: max-age=0"],
    "member-unmarked": [],
    "member-zero": ["Cache-Control: max-age=0", "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT"],
    "member-checked": ["Cache-Control: no-cache", "Expires: -1"],
    "member-lenient": ["Cache-Control: max-age=0, stale-while-revalidate=60"],
}
"""Pages that name whoever has logged in, and arrive with no freshness. Strangers get one too."""
LOGINS = ("Authorization", "Cookie", "X-Api-Key", "X-Auth-Token", "Remote-User")
KINDS |= MEMBERS
EVERYDAY = [*KINDS]
KINDS["asset"] = ["Cache-Control: max-age=3600"]
KINDS["search"] = ["Cache-Control: max-age=5"]
"""Asked for by a POST, whose body alone names the language."""
KINDS["kept"] = ["Cache-Control: max-age=60, stale-if-error=86400"]
"""The pages of the drills. Whoever has logged in gets a private one."""
FILES = ("file", "moved", "private-parts", "gzipped-parts", "no-ranges")
"""Beside plain files: those behind a redirect that moves, whose versions all have one ETag; those
whose 206s are personal, or gzipped after cutting; and those whose origin refuses any Range.
"""
KINDS |= dict.fromkeys(FILES, ("Cache-Control: max-age=60", "Accept-Ranges: bytes"))
KINDS["gzipped-parts"] += ("Vary: Accept-Encoding",)
PACKAGES = ("npm-public", "npm-private")
MIRRORED = ("npm-index", *PACKAGES)
"""A mirror's pages. The repository calls a private package public too, but refuses strangers."""
KINDS |= dict.fromkeys(PACKAGES, ("Cache-Control: public, max-age=60", "Accept-Ranges: bytes"))
KINDS["npm-index"] = ["Cache-Control: max-age=5", "Content-Type: application/json"]
IN_PARTS = (*FILES, *PACKAGES)
RANGE_REFUSALS = (400, 405, 501)
FILE_SIZES = (300_000, 1_300_001, 2_700_000)
PERSONAL = ("private", "no-store", "cookie", "credentials")
SIZES = (0, 700, 40_000, 3_000, 100, 12_000, 400_000, 1, 5_000, 900)
KEPT_SIZES = (0, 700, 200_000, 3_000, 400_000, 40_000)
HUGE = 9 * 2**20
"""The size of the last page of each kind, which is more than a fetch keeps."""
PAGES = 31


def group_of(target):
    return f"g{page_of(target) % 7}"


def kind_of(target):
    return target.split("/")[1]


def audience(target, user, language, logged_in):
    kind = kind_of(target)
    if kind in MEMBERS or kind == "kept":
        return user if logged_in else "all"
    return user if kind in PERSONAL else language if kind in ("language", "search") else "all"


def mirrored_target(kind, page):
    return f"/{kind}/{page}" + "/-/a.tgz" * (kind in PACKAGES)


def is_refused(target, user, logged_in):
    return kind_of(target) == "npm-private" and not (logged_in and user.startswith("member"))


def page_of(target):
    return int(target.split("/")[2])


def size_of(target):
    kind = kind_of(target)
    sizes = FILE_SIZES if kind in IN_PARTS else KEPT_SIZES if kind == "kept" else SIZES
    return HUGE if page_of(target) == PAGES - 1 else sizes[page_of(target) % len(sizes)]


def body_of(target, version, who, site=""):
    """An index links to its package at `site`."""
    size = size_of(target)
    # A prime length, so that a piece lost or sent twice shifts all that follows.
    block = shake_128(f"{target} {version} {who}".encode()).digest(1009)
    body = (block * (size // len(block) + 1))[:size]
    if kind_of(target) != "npm-index":
        return body
    link = site + mirrored_target("npm-public", page_of(target))
    index = {"readme": body[: size // 2].hex(), "dist": {"tarball": link}}
    return json.dumps(index, separators=(",", ":")).encode()
