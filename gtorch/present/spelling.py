"""gtorch's symbols in ASCII, for streams such as a redirect on Windows, whose encoding lacks them."""

import codecs
import io
import re
import sys
from functools import partial

GREEK_LETTERS = {
    **{"α": "alpha", "β": "beta", "δ": "delta", "η": "eta", "θ": "theta", "λ": "lambda", "μ": "mu", "π": "pi"},
    **{"ρ": "rho", "σ": "sigma", "φ": "phi", "χ": "chi", "ψ": "psi", "Δ": "Delta", "Σ": "sum", "Φ": "Phi"},
}
SYMBOLS = {
    **{"─": "-", "−": "-", "–": "-", "‘": "'", "’": "'", "“": '"', "”": '"', "…": "...", "†": "+", "·": "*"},
    **{"±": "+/-", "×": "x", "≈": "~", "≠": "!=", "≤": "<=", "≥": ">=", "∞": "inf", "√": "sqrt", "→": "->"},
    **{"²": "^2", "³": "^3", "½": "1/2", "₀": "0", "₁": "1", "₂": "2", "ᵢ": "_i", "ⱼ": "_j", "ℓ": "l", "‖": "||"},
    **{"∏": "prod", "Π": "prod", "∝": "~", "∈": "in", "∫": "integral", "′": "'"},
}
SPELLINGS = GREEK_LETTERS | SYMBOLS
# A Greek letter beside another letter is part of a user's word, and is no symbol.
LETTER = r"[A-Za-z\u0370-\u03ff]"
SYMBOL = re.compile(f"(?<!{LETTER})[{''.join(GREEK_LETTERS)}](?!{LETTER})|[{re.escape(''.join(SYMBOLS))}]")


def spelt_out(text: str) -> str:
    """Return text with its symbols in ASCII, and with an escape for any letter that standard output cannot show."""
    if text.isascii():
        return text
    spelt = SYMBOL.sub(lambda symbol: SPELLINGS[symbol[0]], text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return spelt.encode(encoding, "backslashreplace").decode(encoding)


def shows_symbols(stream: object) -> bool:
    """Return whether a stream's encoding has all the symbols. One without an encoding holds any text."""
    try:
        "".join(SPELLINGS).encode(getattr(stream, "encoding", None) or "utf-8")
    except (UnicodeEncodeError, LookupError):
        return False
    return True


def spell_out_on_standard_streams(otherwise: str | None = None) -> None:
    """Make standard output and standard error spell out the symbols that their encodings lack.

    Other characters go to the error handler named `otherwise`, or by default to the one that the stream had.
    """
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper) or stream.closed:
            continue
        if shows_symbols(stream):
            if otherwise:
                stream.reconfigure(errors=otherwise)
            continue
        fallback = otherwise or stream.errors or "strict"
        handler_name = f"gtorch-{fallback}"
        codecs.register_error(handler_name, partial(_replacement, fallback=fallback))
        stream.reconfigure(errors=handler_name)


def _replacement(error: UnicodeError, fallback: str) -> tuple[str | bytes, int]:
    """Return what stands for the first character that could not be encoded, and where to resume."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    end = error.start + 1
    if character in SPELLINGS:
        return SPELLINGS[character], end
    of_one_character = UnicodeEncodeError(error.encoding, error.object, error.start, end, error.reason)
    return codecs.lookup_error(fallback)(of_one_character)
