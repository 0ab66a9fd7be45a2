"""Bytes to text, for files as people save them."""

import codecs

from cqrspark.errors import DataError
from cqrspark.warning import warn

# Without a mark, UTF-16 shows itself by the zero byte beside each ASCII character. So many bytes
# are looked at, and the zeros on one side have to be more than one in so many of them.
_UTF16_SAMPLE_BYTES, _UTF16_BYTES_PER_ZERO = 2000, 4
# A code page is guessed from at most so many lines that are not ASCII, which keeps that quick.
_SAMPLE_LINES = 500
# If fewer than one in so many letters beyond ASCII are invalid, the file is UTF-8 with stray bytes.
_LETTERS_PER_INVALID = 3
# A code page whose text has more "chaos" than this, as charset_normalizer measures it, is no match.
_MAX_CHAOS = 0.5
# A few accented letters fit many code pages about as well, and then the commonest is meant. So
# cp1252 is taken if its chaos is within this of the best.
_CP1252_MARGIN = 0.1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)), "gb18030"]


def decode(data: bytes, name: str, remedy: str, encoding: str | None = None) -> str:
    """Return a file's text without its byte-order mark. A guessed code page gives a warning.

    Args:
        data: The file's bytes.
        name: The file's name, for messages.
        remedy: A sentence that says how the user settles an unclear encoding.
        encoding: The encoding, if the user gave one. Otherwise it is detected.

    Raises:
        DataError: The encoding is unknown or does not fit, or the file is not text.
    """
    encoding = encoding or _declared(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        guess = None if encoding else _code_page(data)
        if guess is None:
            message = f"{name}, line {line}: the text is not {encoding or 'UTF-8'}. {remedy}"
            raise DataError(message) from None
        warn(f"{name} is not UTF-8 and is read as {guess}. If that is wrong: {remedy}")
        text = data.decode(guess)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError(f"{name} is not a text file. Export it as UTF-8 text.")
    return text


def _declared(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for encoding, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        zeros = data[start:_UTF16_SAMPLE_BYTES:2].count(0)
        if zeros > min(len(data), _UTF16_SAMPLE_BYTES) / _UTF16_BYTES_PER_ZERO:
            return encoding
    return None


def _code_page(data: bytes) -> str | None:
    from charset_normalizer import from_bytes

    lines = [line for line in data.splitlines() if not line.isascii()][:_SAMPLE_LINES]
    foreign = [letter for letter in b"".join(lines).decode(errors="replace") if letter > "\x7f"]
    if foreign.count("\ufffd") < len(foreign) / _LETTERS_PER_INVALID:
        return None  # No one encoding is right for such a file.
    matches = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES, threshold=_MAX_CHAOS)
    fitting = [match for match in matches if _decodes(data, match.encoding)]
    for match in fitting:
        if (
            "cp1252" in match.could_be_from_charset
            and match.chaos <= fitting[0].chaos + _CP1252_MARGIN
        ):
            return "cp1252"
    return fitting[0].encoding if fitting else None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
