"""Object names as text that is safe in a file name, an MQTT topic and a CCSDS header."""

import hashlib
import re
from functools import lru_cache
from urllib.parse import quote

_MAX_CHARS = 120
_UNSAFE_BY_PLACE = re.compile(r"^[. ]|[. ]$|(?<= ) ")


@lru_cache(maxsize=4096)
def escape(name: str) -> str:
    """`GRACE-B` and `ISS (ZARYA)` as they are, anything risky percent-encoded. Different names stay different."""
    text = _UNSAFE_BY_PLACE.sub(lambda match: f"%{ord(match[0]):02X}", quote(name, safe=" ()"))
    if len(text) > _MAX_CHARS:
        return f"{text[:_MAX_CHARS]}~{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return text or "%"
