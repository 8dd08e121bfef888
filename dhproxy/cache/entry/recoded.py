"""An entry's copies in other content codings. They hang from it, and so leave when it does."""

from dataclasses import replace

from dhproxy.cache.body.readers import Body
from dhproxy.cache.entry import prepared_head
from dhproxy.cache.entry.entry import Entry
from dhproxy.http import compression
from dhproxy.http.compression import Form
from dhproxy.http.fields import Index


def form_of(entry: Entry, largest: int) -> Form:
    if entry.form is None:
        entry.form = compression.form_of(prepared_head.parse(entry.head), entry.length, largest)
    return entry.form


def ready_for(entry: Entry, form: Form, request: Index) -> Entry | None:
    """The entry, or its copy in the request's coding. None if that takes more than a look."""
    if b"cache-control" in request and b"no-transform" in request[b"cache-control"].lower():
        return None
    if b"if-range" in request and compression.may_join_codings(form, request):
        return None
    coding = compression.choose(form, request)
    if coding == form.coding:
        return entry
    return entry.recoded.get(coding) if entry.recoded else None


def has_body_of(entry: Entry, other: Entry) -> bool:
    """Whether a copy of `other`'s body is a copy of `entry`'s."""
    if entry.file is not None and entry.file is other.file:
        return True
    return not entry.file_only and entry.body is other.body


def copy_of(entry: Entry, coding: bytes, body: Body) -> Entry:
    head = prepared_head.prepare(compression.recoded(prepared_head.parse(entry.head), coding))
    return replace(entry, head=head, body=body, form=None, recoded=None, file=None)


def inherit(entry: Entry, revalidated: Entry) -> None:
    """A 304 changes the head and not the body, so nothing needs compressing again."""
    if revalidated.recoded and form_of(entry, entry.length).recodable:
        entry.recoded = {
            coding: copy and copy_of(entry, coding, copy.body)
            for coding, copy in revalidated.recoded.items()
        }
