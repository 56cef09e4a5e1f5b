"""Text that a stream can take. A Windows pipe is cp1252 and a batch job's log may be ASCII; neither has χ or −."""

import sys
import unicodedata
from typing import Any

_SPELLED = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "≈": "~", "∞": "inf", "√": "sqrt", "²": "^2"}


def encodable(text: str, stream: Any = None) -> str:
    """Return the text with the characters spelled out that the stream lacks: by default, standard output."""
    encoding = getattr(sys.stdout if stream is None else stream, "encoding", None)
    if not isinstance(encoding, str) or _fits(text, encoding):
        return text
    return "".join(c if _fits(c, encoding) else _spelled(c) for c in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _spelled(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    plain = unicodedata.normalize("NFKC", character)
    words = unicodedata.name(plain[0], "").split()
    if len(words) == 4 and words[0] == "GREEK" and words[2] == "LETTER":
        name = words[3].lower().replace("lamda", "lambda")
        return name.capitalize() if words[1] == "CAPITAL" else name
    return plain.replace("−", "-").encode("ascii", "backslashreplace").decode()
