"""The index's SQL. It all runs in one thread.

Each call into SQLite gives up the GIL, and a busy event loop is slow to give it back. So every
statement works on many rows, and many rows come back as one JSON array.

Each transaction is short, since its log holds every page that it writes or moves, and needs room
beside the budget.
"""

import contextlib
import json
import os
import sqlite3
from collections import deque
from collections.abc import Container, Sequence
from itertools import chain
from typing import Any

from dhproxy.cache.body.handle import cause, require_free
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.rows import Listing, Saved, Summary
from dhproxy.errors import InputError

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 4194304;
PRAGMA temp_store = MEMORY;
PRAGMA cache_size = -8192;
BEGIN;
CREATE TABLE IF NOT EXISTS entries (
    id INTEGER PRIMARY KEY, used INTEGER, host TEXT, target TEXT, file TEXT,
    key TEXT UNIQUE, url TEXT, source TEXT, size INTEGER, seconds REAL, usable_until REAL,
    revalidatable INTEGER, vary TEXT);
CREATE INDEX IF NOT EXISTS by_use ON entries (used);
CREATE INDEX IF NOT EXISTS by_target ON entries (target);
CREATE INDEX IF NOT EXISTS by_file ON entries (file) WHERE file IS NOT NULL;
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY, checksum INTEGER, record BLOB, head BLOB, body BLOB, blocks BLOB);
CREATE TABLE IF NOT EXISTS groups (id INTEGER, name TEXT, PRIMARY KEY (id, name)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_name ON groups (name);
CREATE TRIGGER IF NOT EXISTS deletion AFTER DELETE ON entries BEGIN
    DELETE FROM contents WHERE id = old.id;
    DELETE FROM groups WHERE id = old.id;
END;
COMMIT;
"""
_LISTED = "(SELECT value FROM json_each(?))"
_MOST_VARIABLES = 999
_DELETIONS_AT_ONCE = 250
_SCATTERED_AT_ONCE = 25
"""A group's rows each have pages of their own, and hits from the disk wait for every step."""
_TRANSACTION_BYTES = 2**20
_LAST_CHARACTER = "\U0010ffff"

Changes = dict[str, tuple[Listing, Saved] | None]
"""By key. None deletes."""
Position = tuple[int, int]


def require_support() -> None:
    """Raises InputError if this Python's SQLite cannot run the index."""
    try:
        with contextlib.closing(sqlite3.connect(":memory:")) as sql:
            sql.execute("SELECT json_group_array(value) FROM json_each('[]')")
        supported = sqlite3.sqlite_version_info >= (3, 26)
    except sqlite3.Error:
        supported = False
    if not supported:
        raise InputError(
            "--cache-dir needs SQLite 3.26 or later, with JSON support; this Python has"
            f" {sqlite3.sqlite_version}"
        )


class Database:
    """Raises sqlite3.Error, OSError, or ValueError and TypeError for rows that make no sense."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._garbage: list[str] = []
        self._must_sync = False
        self._uncommitted = 0
        self._log = -1
        self._sql = sqlite3.connect(path, timeout=0)
        self._sql.text_factory = bytes.decode
        try:
            self._sql.executescript(_SCHEMA)
            self._last_id: int = self._value("SELECT ifnull(max(id), 0) FROM entries")
            self._use: int = self._value("SELECT ifnull(max(used), 0) FROM entries")
            # Opened now, since a purge that found no descriptor free would cost the whole index.
            with contextlib.suppress(FileNotFoundError):
                self._log = os.open(f"{path}-wal", os.O_RDONLY)
        except BaseException:
            self._sql.close()
            raise

    def close(self) -> None:
        if self._log >= 0:
            os.close(self._log)
            self._log = -1
        self._sql.close()

    def commit(self) -> list[str]:
        """Returns the files that no entry has any more."""
        self._sql.commit()
        self._uncommitted = 0
        if self._must_sync and self._log >= 0:
            os.fsync(self._log)
        garbage, self._garbage, self._must_sync = self._garbage, [], False
        return garbage

    def sync(self) -> bool:
        """Have the next commit outlast a power cut, with all before it."""
        self._must_sync = True
        return True

    def apply(self, changes: Changes) -> str | None:
        """Returns why the new entries were left out, if they were."""
        added, trouble = deque(filter(None, changes.values())), None
        try:
            require_free(self._path, 0)
        except OSError as error:
            added, trouble = deque(), cause(error)
        kept = {saved.file for _, saved in added}
        ids = self._ids(f"key IN {_LISTED}", json.dumps([*changes]))
        while ids:
            self._delete_some(ids, _DELETIONS_AT_ONCE, kept)
        self._use += 1
        while added:
            self._add_some(added)
        return trouble

    def set_blocks(self, file: str, blocks: bytes, size: int, seconds: float) -> None:
        run = self._sql.execute
        run("UPDATE entries SET size = ?, seconds = ? WHERE file = ?", (size, seconds, file))
        owner = "(SELECT id FROM entries WHERE file = ?)"
        run(f"UPDATE contents SET blocks = ? WHERE id = {owner}", (blocks, file))

    def set_route_id(self, key: str, route_id: str) -> None:
        self._sql.execute("UPDATE entries SET source = ? WHERE key = ?", (route_id, key))

    def touch(self, keys: list[str]) -> None:
        """They were used in this order. `UPDATE FROM` would need a later SQLite."""
        self._sql.execute(
            "INSERT INTO entries (id, used) SELECT entries.id, ? + listed.key"
            " FROM json_each(?) AS listed CROSS JOIN entries WHERE entries.key = listed.value"
            " ON CONFLICT (id) DO UPDATE SET used = excluded.used",
            (self._use + 1, json.dumps(keys)),
        )
        self._use += len(keys)

    def find(self, key: str, or_variant: bool) -> tuple[Any, ...]:
        """The row for `rows.parse`, or an empty one. A variant's key goes on after a space."""
        found = self._sql.execute(
            "SELECT key, source, checksum, record, head, body, blocks, usable_until FROM entries"
            " LEFT JOIN contents USING (id) WHERE key BETWEEN ? AND ? LIMIT 1",
            (key, f"{key} {_LAST_CHARACTER}" if or_variant else key),
        )
        return found.fetchone() or ()

    def find_covered(self, purge: Purge) -> list[int]:
        """The ids of the rows that it covers."""
        return self._ids(*_reach(purge))

    def purge_some(self, purge: Purge, ids: list[int]) -> list[str]:
        """Act on some of these rows, and take them off the list. Returns their keys."""
        if not ids:
            return []
        most = _SCATTERED_AT_ONCE if purge.scope is Scope.GROUP else _DELETIONS_AT_ONCE
        if purge.expire_at is None:
            return self._delete_some(ids, most)
        self._commit_if_long()
        where, some = f"WHERE id IN {_LISTED}", json.dumps(ids[-most:])
        del ids[-most:]
        self._uncommitted += most * rows.PAGE
        change = f"UPDATE entries SET usable_until = min(usable_until, ?) {where}"
        self._sql.execute(change, (purge.expire_at, some))
        return list(
            json.loads(self._value(f"SELECT json_group_array(key) FROM entries {where}", some))
        )

    def page(self, purge: Purge, after: str, most: int) -> tuple[list[Summary], str | None]:
        """Some entries of a group or a prefix, on any host, and the position after the last."""
        digits, _, target = after.partition(" ")
        number = int(digits) if digits.isdecimal() and len(digits) < 19 else 0
        value = _as_stored(purge.value)
        if purge.scope is Scope.GROUP:
            ids = "SELECT id, '' AS place FROM groups WHERE name = ?1 AND id > ?2 ORDER BY id"
            values: list[object] = [value, number]
        else:
            ids = (
                "SELECT id, target AS place FROM entries WHERE target = ?1 AND id > ?2 UNION ALL"
                " SELECT id, target FROM entries WHERE target > ?1 AND target <= ?3 ORDER BY 2, 1"
            )
            values = [max(value, target), number, value + _LAST_CHARACTER]
        text = self._value(
            "SELECT json_group_array(json_array(place, id, key, usable_until, hex(record)))"
            f" FROM ({ids} LIMIT {most:d}) CROSS JOIN entries USING (id)"
            " LEFT JOIN contents USING (id)",
            *values,
        )
        found = sorted(json.loads(text))
        summaries = [*filter(None, (rows.parse_summary(*row[2:]) for row in found))]
        return summaries, f"{found[-1][1]} {found[-1][0]}" if len(found) == most else None

    def covered_by(self, purge: Purge, most: int) -> list[str]:
        where, *values = _reach(purge)
        keys = f"SELECT key FROM entries WHERE {where} LIMIT {most}"
        return list(json.loads(self._value(f"SELECT json_group_array(key) FROM ({keys})", *values)))

    def list_after(self, position: Position, count: int) -> tuple[list[Listing], Position]:
        """The least lately used first. Returns the position for the next call too."""
        # A comparison of (used, id) as a pair would search the index by `used` alone.
        text = self._value(
            f"SELECT json_group_array(json_array(used, id, {', '.join(Listing._fields)})) FROM ("
            " SELECT * FROM entries WHERE used = ?1 AND id > ?2 UNION ALL"
            " SELECT * FROM entries WHERE used > ?1 ORDER BY used, id LIMIT ?3)",
            *position,
            count,
        )
        found = json.loads(text)
        listings = {row[1]: Listing._make(row[2:]) for row in found}
        for number in [n for n, listing in listings.items() if not rows.makes_sense(listing)]:
            del listings[number]
            self._sql.execute("DELETE FROM entries WHERE id = ?", [number])
        return [*listings.values()], (found[-1][0], found[-1][1]) if found else position

    def recount(self, sizes: dict[str, int]) -> list[Listing]:
        """Charge entries for files that take more room than was recorded, and return them."""
        text = self._value(
            "SELECT json_group_array(json_array(entries.id, listed.value + size % 4096,"
            f" entries.{', '.join(Listing._fields)}))"
            " FROM json_each(?) AS listed CROSS JOIN entries ON file = listed.key"
            " WHERE listed.value > size",
            json.dumps(sizes),
        )
        found = json.loads(text)
        update = "UPDATE entries SET size = ?2 WHERE id = ?1"
        self._sql.executemany(update, [row[:2] for row in found])
        return [Listing._make(row[2:])._replace(size=row[1]) for row in found]

    def unlisted(self, files: list[str]) -> list[str]:
        text = self._value(
            "SELECT json_group_array(value) FROM json_each(?)"
            " WHERE NOT EXISTS (SELECT 1 FROM entries WHERE file = value)",
            json.dumps(files),
        )
        return list(json.loads(text))

    def _ids(self, where: str, *values: str) -> list[int]:
        statement = f"SELECT json_group_array(id) FROM entries WHERE {where}"
        return list(json.loads(self._value(statement, *values)))

    def _delete_some(
        self, ids: list[int], most: int, kept_files: Container[str | None] = ()
    ) -> list[str]:
        self._commit_if_long()
        groups = "(SELECT count(*) FROM groups WHERE groups.id = entries.id)"
        row = f"json_array(id, key, file, size, {groups})"
        some = json.dumps(ids[-most:])
        del ids[-most:]
        found = f"SELECT json_group_array({row}) FROM entries WHERE id IN {_LISTED}"
        keys = {}
        for number, key, file, size, count in json.loads(self._value(found, some)):
            if self._uncommitted >= _TRANSACTION_BYTES:
                ids.append(number)
                continue
            keys[number] = key
            self._uncommitted += max(_dirtied(size, file, count), rows.PAGE)
            if file is not None and file not in kept_files:
                self._garbage.append(file)
        self._sql.execute(f"DELETE FROM entries WHERE id IN {_LISTED}", [json.dumps([*keys])])
        return [*keys.values()]

    def _add_some(self, added: deque[tuple[Listing, Saved]]) -> None:
        self._commit_if_long()
        entries, contents, groups = [], [], []
        while added and self._uncommitted < _TRANSACTION_BYTES:
            listing, saved = added.popleft()
            number = self._last_id = self._last_id + 1
            entries.append((number, self._use, *rows.place_of(listing.url), saved.file, *listing))
            contents.append((number, *rows.content_of(saved), saved.blocks))
            groups += [(number, name) for name in saved.entry.meta.groups]
            self._uncommitted += _dirtied(listing.size, saved.file, len(saved.entry.meta.groups))
        self._insert("entries", entries)
        self._insert("contents", contents)
        self._insert("groups", groups)

    def _commit_if_long(self) -> None:
        if self._uncommitted >= _TRANSACTION_BYTES:
            self._garbage = self.commit()

    def _insert(self, table: str, new: Sequence[Sequence[object]]) -> None:
        at_once = _MOST_VARIABLES // len(new[0]) if new else 1
        for at in range(0, len(new), at_once):
            some = new[at : at + at_once]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._sql.execute(f"INSERT INTO {table} VALUES {marks}", [*chain.from_iterable(some)])

    def _value(self, statement: str, *values: object) -> Any:
        return self._sql.execute(statement, values).fetchone()[0]


def _dirtied(size: int, file: str | None, groups: int) -> int:
    """About how many bytes of the log it takes to add or delete an entry."""
    return (rows.PAGE if file else size) + groups * rows.PAGE // 4


def _as_stored(text: str) -> str:
    return text.encode(errors="replace").decode()  # JSON can spell half a character.


def _reach(purge: Purge) -> tuple[str, ...]:
    """A condition on `entries`, and its values."""
    values = [_as_stored(purge.value)]
    match purge.scope:
        case Scope.URL:
            where = "target = ?"
        case Scope.PREFIX:
            where, values = "target BETWEEN ? AND ?", [*values, values[0] + _LAST_CHARACTER]
        case Scope.GROUP:
            where = f"id IN (SELECT id FROM groups WHERE name IN {_LISTED})"
            values = [json.dumps([*map(_as_stored, purge.groups)])]
        case Scope.ALL:
            where, values = "1", []
    if purge.hosts is None:
        return where, *values
    forwarded = f"SELECT 1 FROM groups WHERE groups.id = entries.id AND name IN {_LISTED}"
    lists = json.dumps([*purge.hosts]), json.dumps(purge.host_groups)
    return f"{where} AND (host IN {_LISTED} OR EXISTS ({forwarded}))", *values, *lists
