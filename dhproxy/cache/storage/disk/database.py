"""The index's SQL. It all runs in one thread.

Each call into SQLite gives up the GIL, and a busy event loop is slow to give it back. So every
statement works on many rows, and many rows come back as one JSON array.
"""

import contextlib
import json
import os
import sqlite3
from collections.abc import Sequence
from itertools import chain
from typing import Any

from dhproxy.cache.files.handle import cause, require_free
from dhproxy.cache.purge import Purge, Scope
from dhproxy.cache.storage.disk import rows
from dhproxy.cache.storage.disk.rows import Listing, Saved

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
_ROWS_AT_ONCE = 64
_LAST_CHARACTER = "\U0010ffff"

Changes = dict[str, tuple[Listing, Saved] | None]
"""By key. None deletes."""
Position = tuple[int, int]


class Database:
    """Raises sqlite3.Error, OSError, or ValueError and TypeError for rows that make no sense."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._garbage: list[str] = []
        self._must_sync = False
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
        added, trouble = [change for change in changes.values() if change], None
        try:
            require_free(self._path, 0)
        except OSError as error:
            added, trouble = [], cause(error)
        kept = {saved.file for _, saved in added}
        _, files = self._delete(f"key IN {_LISTED}", json.dumps([*changes]))
        self._garbage += [name for name in files if name not in kept]
        entries, contents, groups = [], [], []
        self._use += 1
        for number, (listing, saved) in enumerate(added, self._last_id + 1):
            entries.append((number, self._use, *rows.place_of(listing.url), saved.file, *listing))
            contents.append((number, *rows.content_of(saved), saved.blocks))
            groups += [(number, name) for name in saved.entry.meta.groups]
        self._last_id += len(added)
        self._insert("entries", entries)
        self._insert("contents", contents)
        self._insert("groups", groups)
        return trouble

    def set_blocks(self, file: str, blocks: bytes, size: int, seconds: float) -> None:
        run = self._sql.execute
        run("UPDATE entries SET size = ?, seconds = ? WHERE file = ?", (size, seconds, file))
        owner = "(SELECT id FROM entries WHERE file = ?)"
        run(f"UPDATE contents SET blocks = ? WHERE id = {owner}", (blocks, file))

    def set_source(self, key: str, source: str) -> None:
        self._sql.execute("UPDATE entries SET source = ? WHERE key = ?", (source, key))

    def touch(self, keys: list[str]) -> None:
        self._use += 1
        statement = f"UPDATE entries SET used = ? WHERE key IN {_LISTED}"
        self._sql.execute(statement, (self._use, json.dumps(keys)))

    def find(self, key: str, or_variant: bool) -> tuple[Any, ...]:
        """The row for `rows.parse`, or an empty one. A variant's key goes on after a space."""
        found = self._sql.execute(
            "SELECT key, source, checksum, record, head, body, blocks FROM entries"
            " LEFT JOIN contents USING (id) WHERE key BETWEEN ? AND ? LIMIT 1",
            (key, f"{key} {_LAST_CHARACTER}" if or_variant else key),
        )
        return found.fetchone() or ()

    def purge(self, purge: Purge) -> list[str]:
        """Returns the keys."""
        keys, files = self._delete(*_reach(purge))
        self._garbage += files
        self._must_sync |= bool(keys)
        return keys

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
        listings = [Listing._make(row[2:]) for row in found]
        if not all(map(rows.makes_sense, listings)):
            raise ValueError("a row makes no sense")
        return listings, (found[-1][0], found[-1][1]) if found else position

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

    def _delete(self, where: str, *values: str) -> tuple[list[str], list[str]]:
        """Returns the keys and the files."""
        both = "json_group_array(key), json_group_array(file) FILTER (WHERE file IS NOT NULL)"
        found = self._sql.execute(f"SELECT {both} FROM entries WHERE {where}", values).fetchone()
        keys, files = map(json.loads, found)
        if keys:
            self._sql.execute(f"DELETE FROM entries WHERE {where}", values)
        return keys, files

    def _insert(self, table: str, new: Sequence[Sequence[object]]) -> None:
        for at in range(0, len(new), _ROWS_AT_ONCE):
            some = new[at : at + _ROWS_AT_ONCE]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._sql.execute(f"INSERT INTO {table} VALUES {marks}", [*chain.from_iterable(some)])

    def _value(self, statement: str, *values: object) -> Any:
        return self._sql.execute(statement, values).fetchone()[0]


def _reach(purge: Purge) -> tuple[str, ...]:
    """A condition on `entries`, and its values."""
    values = [purge.value.encode(errors="replace").decode()]  # JSON can spell half a character.
    match purge.scope:
        case Scope.URL:
            where = "target = ?"
        case Scope.PREFIX:
            where, values = "target BETWEEN ? AND ?", [*values, values[0] + _LAST_CHARACTER]
        case Scope.GROUP:
            where = "id IN (SELECT id FROM groups WHERE name = ?)"
        case Scope.ALL:
            where, values = "1", []
    if purge.hosts is None:
        return where, *values
    forwarded = f"SELECT 1 FROM groups WHERE groups.id = entries.id AND name IN {_LISTED}"
    lists = json.dumps([*purge.hosts]), json.dumps(purge.host_groups)
    return f"{where} AND (host IN {_LISTED} OR EXISTS ({forwarded}))", *values, *lists
