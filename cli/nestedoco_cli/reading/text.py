"""Read a user's file as text, however it was saved."""

import codecs
import difflib
import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from nestedoco.support.checks import InputError

MAX_BYTES = 100_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_UNDECODED = re.compile(r"[\udc80-\udcff]")

_log = logging.getLogger(__name__)


def read_text(path: str | Path, *, limit: int = MAX_BYTES) -> str:
    """The text of a file, with each line ended by a plain newline."""
    return decode(read_bytes(path, limit=limit), path)


def read_bytes(path: str | Path, *, limit: int = MAX_BYTES) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a directory, not a file")
    try:
        with open(path, "rb") as file:
            # A pipe reports no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")


def decode(data: bytes, path: str | Path, expected: Sequence[str] = ()) -> str:
    """`data` as text. Words that are `expected` in it help to tell one code page from another."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path} is damaged or cut short: it is not valid {encoding}") from None
    # DOS programs end a file with Ctrl-Z, and loggers pad it with zeros.
    text = text.rstrip("\x00\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path} holds binary data, not text")
    if _UNDECODED.search(text):
        text = _legacy(text, path, expected)
    # Joined files have a mark at each seam; text mode on Windows doubles the CR of CRLF.
    text = re.sub(r"\r\r\n|\r\n?|[\x85\u2028\u2029]", "\n", text.replace("\ufeff", ""))
    if not text.strip():
        raise InputError(f"{path} is empty")
    return text


def suggest(word: str, choices: Sequence[str], kind: str) -> str:
    """The end of a message about an unknown `word`: the nearest of the `choices`, and their list."""
    known = {choice.casefold(): choice for choice in choices}
    listed = list(dict.fromkeys(choices))
    nearest = difflib.get_close_matches(word.casefold(), known, n=1)
    hint = f"Did you mean {known[nearest[0]]!r}? " if nearest else ""
    more = f" and {len(listed) - 40} more" if len(listed) > 40 else ""
    return f"{hint}The {kind} are {', '.join(f'{choice!r:.60}' for choice in listed[:40])}{more}"


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or else by where the zero bytes of ASCII characters fall."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\x00")
    if b"\x00" in head:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = head.decode(encoding, "replace")
            if 4 * sum(map(str.isascii, text)) > len(text) and not _CONTROL.search(text):
                return encoding
    return None


def _legacy(escaped: str, path: str | Path, expected: Sequence[str]) -> str:
    """Decode what UTF-8 could not. No file names its code page, so the choice is always reported."""
    lines = escaped.splitlines(keepends=True)
    foreign = [i for i, line in enumerate(lines) if _UNDECODED.search(line)]
    data = escaped.encode("utf-8", "surrogateescape")
    if len(re.findall(r"[^\x00-\x7f\udc80-\udcff]", escaped)) >= len(_UNDECODED.findall(escaped)):
        # UTF-8 into which something was pasted.
        page = "cp1252"
        text = _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode(page, "replace"), escaped)
    else:
        sample = "".join(lines[i] for i in foreign[:200]).encode("utf-8", "surrogateescape")
        page = _code_page(sample, expected)
        # Escapes rather than one replacement character, so that different names stay different.
        text = data.decode(page, "backslashreplace")
    _log.warning(
        f"{path}: line {foreign[0] + 1} is not UTF-8 and was read as {page}. "
        "If names look wrong, save the file as UTF-8"
    )
    return text


def _code_page(sample: bytes, expected: Sequence[str]) -> str:
    for word in (word.casefold() for word in expected if not word.isascii()):
        for page in _CODE_PAGES:
            if word in sample.decode(page, "replace").casefold():
                return page
    # Detectors need prose. A few accents and units among ASCII are far more often Western than not.
    western = sample.decode("cp1252", "replace")
    if not re.search(r"[^\x00-\x7f]{3}|[\ufffd¡-¬¯´¸¹¿][^\W\d]|[^\W\d][\ufffd¡-¬¯¸¹¿]", western):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
