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
    if encoding := _wide_encoding(raw):
        text = raw.decode(encoding, errors="replace")
    else:
        text = "".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    for invisible in "\ufeff\u200b":
        text = text.replace(invisible, "")
    for space in "\u00a0\u2007\u2009\u202f":
        text = text.replace(space, " ")
    return text


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Legacy code pages agree on ASCII. A letter misread here is harmless in a comment, and
        # anywhere else it gives an unknown name, which is refused.
        return line.decode("cp1252", errors="replace")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of its first ASCII character.
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None
