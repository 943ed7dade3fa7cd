"""FITS headers as text, through astropy."""

import re
from functools import lru_cache
from typing import Any

from astropy.io.fits import Card, Header, VerifyError

from jaxpolcal.parallel import without_warnings


@lru_cache(maxsize=20_000)  # the files of a run repeat nearly every card
def card_value(image: bytes) -> Any:
    """The value of one card, or the error that parsing it gave."""
    try:
        value = Card.fromstring(_printable(image)).value if image[8:10] == b"= " else ""
    except VerifyError as error:
        return error
    return value if isinstance(value, str | int | float) else ""


def _printable(text: bytes) -> str:
    return re.sub(r"[^ -~]", " ", text.decode("latin-1"))


def parse_header(text: bytes) -> Header:
    """A header without its checksums, because every one parsed here is about to change."""
    with without_warnings():
        header = Header.fromstring(_printable(text))
        for key in ("CHECKSUM", "DATASUM"):
            header.remove(key, ignore_missing=True, remove_all=True)
    return header


def plain_cards(text: bytes) -> dict[str, Any]:
    """A header's cards that have values, to start another from."""
    images = (text[k : k + 80] for k in range(0, len(text), 80))
    values = {_printable(image[:8]).strip(): card_value(image) for image in images}
    return {
        key: value
        for key, value in values.items()
        if key not in ("CHECKSUM", "DATASUM") and value != "" and not isinstance(value, VerifyError)
    }


def header_bytes(header: Header) -> bytes:
    with without_warnings():  # about cards that other programs wrote
        return header.tostring().encode("ascii")


@lru_cache(maxsize=64)
def edited(text: bytes, cards: tuple[tuple[str, Any], ...] = ()) -> bytes:
    """A header with those cards set, or removed where the value is None."""
    if not cards and b"CHECKSUM" not in text and b"DATASUM" not in text:
        return _printable(text).encode("ascii")
    header = parse_header(text)
    for key, value in cards:
        while key in header and (value is None or header.count(key) > 1):
            header.remove(key)
        if value is not None:
            header[key] = value
    return header_bytes(header)


def escape(text: str) -> str:
    """Any text as the printable ASCII that FITS allows."""
    return text.encode("unicode_escape").decode("ascii")


def unescape(text: str) -> str:
    return text.encode("latin-1").decode("unicode_escape", errors="replace")
