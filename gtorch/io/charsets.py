"""Guessing the encoding of text that is not UTF-8."""

from gtorch.diagnostics import warn

# How garbled the text may look in Windows' Western encoding (from 0 to 1) before other encodings are tried.
MAX_WESTERN_MESS = 0.5


def guess_encoding(raw: bytes, title: str) -> str:
    """Return Windows' Western encoding if it is plausible, or else the likeliest, and warn of the guess."""
    import charset_normalizer

    western = charset_normalizer.from_bytes(raw, cp_isolation=["cp1252"], threshold=MAX_WESTERN_MESS).best()
    guess = western or charset_normalizer.from_bytes(raw).best()
    encoding = guess.encoding if guess else "latin-1"  # any bytes are valid Latin-1
    warn(
        "encoding_guessed",
        f"{title} is not UTF-8, and was read as {encoding}.",
        "If its letters look wrong, give encoding= (--encoding).",
    )
    return encoding
