"""Tables as CSV that a spreadsheet opens safely."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # and their full-width forms


def spreadsheet_text(text: str) -> str:
    """A user's text for a cell. What a spreadsheet would take for a formula gets an apostrophe in front."""
    return f"'{text}" if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS) else text
