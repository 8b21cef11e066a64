"""The text of a file."""

SAVE_AS_UTF8 = "save the file as UTF-8"
# Characters that come with pasted text, and the end mark of DOS.
_PLAIN = str.maketrans("\r\u00a0\u2007\u2009\u202f", "\n    ", "\ufeff\u200b\x1a")


def decode(raw: bytes) -> str:
    """UTF-8, or UTF-16 with its mark, with Unix line ends. Other bytes become U+FFFD."""
    import webencodings

    return webencodings.decode(raw, "utf-8")[0].replace("\r\n", "\n").translate(_PLAIN)
