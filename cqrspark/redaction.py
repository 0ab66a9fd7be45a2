"""Keeping credentials out of logs, messages and saved models."""

import re
from collections.abc import Mapping
from typing import Any

_SECRET_NAME = r"secret|passw|token|credential|signature|sas|key"
_PASSWORD_IN_URI = re.compile(r"(?<=://)[^/\s:@]*:(?!\d+/)[^\s@]*@([^\s/@]*@)*")
_QUERY = re.compile(r"(://[^\s?;]*[?;])\S*=[^\s'\"`]*")
# A shorter value would also match ordinary text, and is not hidden.
_MIN_SECRET_LENGTH = 4
_known: set[str] = set()


def remember(options: Mapping[str, Any] | None) -> None:
    """Note the values of options whose names suggest a secret, for `redact` to hide."""
    for name, value in (options or {}).items():
        if re.search(_SECRET_NAME, name, re.IGNORECASE) and len(str(value)) >= _MIN_SECRET_LENGTH:
            _known.add(str(value))


def redact(text: str) -> str:
    """Put *** in place of passwords and query strings in URIs, and of every remembered secret."""
    text = _QUERY.sub(r"\1***", _PASSWORD_IN_URI.sub("***@", text))
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text
