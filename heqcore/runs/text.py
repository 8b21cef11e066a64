"""Bytes to text, in the encodings that editors and spreadsheets save."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """The text of a file, with Unix line ends and plain spaces."""
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Legacy code pages agree on ASCII. A letter misread here is harmless in a comment, and
        # anywhere else it gives an unknown name, which is refused.
        text = raw.decode("cp1252", errors="replace").replace("ï»¿", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    for invisible in "\ufeff\u200b":
        text = text.replace(invisible, "")
    for space in "\u00a0\u2007\u2009\u202f":
        text = text.replace(space, " ")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of its first ASCII character.
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
