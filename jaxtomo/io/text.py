"""Text from the bytes of a file, in the encodings that editors and spreadsheets write, and TOML and JSON from it."""

import codecs
import json
import re
import tomllib
from typing import Any

from jaxtomo.errors import InputError
from jaxtomo.limits import MAX_DEPTH, MAX_DOCUMENT_BYTES
from jaxtomo.notation.tokens import quoted

# UTF-32 comes first, because its mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = "\ufeff\u200b"  # Files that were joined have a byte-order mark at each seam.
_NO_BREAK = "\u00a0\u202f\u2009"
# The time and memory that tomllib spends on a dotted key grow with the square of its depth.
_DEEP_KEY = re.compile(rf"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){{{MAX_DEPTH}}}""")
_HINTS = {
    "[“”‘’]": "Replace the curly quotes by straight ones.",
    "^```": "Remove the lines with ```.",
    r'"[^"]*\\': "In a path, write / for \\.",
    r"= *-?[0-9]+,[0-9]": "Write a decimal point, not a comma.",
    r"^\s*//": "Remove the comment.",
}


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:200]
    for zeros, letters, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if len(content) % 2 == 0 and 2 * zeros.count(0) > len(zeros) and 0 not in letters:
            return encoding
    return "utf-8"


def _tidy(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text.removesuffix("\x1a")


def beginning(content: bytes) -> str:
    """Enough of any file to recognise its format."""
    return _tidy(content[:65536].decode(_encoding(content), "replace"))


def decode(content: bytes, name: str) -> str:
    """Text with "\\n" for line ends. What is not Unicode is taken for Windows-1252, in which Excel saves CSV."""
    encoding = _encoding(content)
    try:
        text = _tidy(content.decode(encoding))
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name} starts as {encoding.upper()} text, but is damaged. Save it again.") from None
        text = _tidy(content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace"))
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(
            f"{name} is not text: line {line} has a NUL character. Save it as UTF-8 text, "
            "or as .xlsx, .npy, .npz, .h5 or .mat with that ending."
        )
    return text


def document_text(content: bytes, name: str) -> str:
    """The text of a file that is parsed as a whole. Text that was copied from a web page has no-break spaces."""
    if len(content) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{name} is larger than {MAX_DOCUMENT_BYTES // 10**6} MB. Keep its data in tables or arrays.")
    text = decode(content, name)
    for character in _NO_BREAK:
        text = text.replace(character, " ")
    return text


def read_toml(content: bytes, name: str) -> dict[str, Any]:
    text = document_text(content, name)
    if _DEEP_KEY.search(text):
        raise _too_deep(name)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _invalid(name, "TOML", text, error) from None


def read_json(content: bytes, name: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{name} has the key {quoted(key)} twice in one object. Merge the two, or remove one.")
            found[key] = value
        return found

    text = document_text(content, name)
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise _invalid(name, "JSON", text, error) from None


def _too_deep(name: str) -> InputError:
    return InputError(f"{name}: lists or tables nest too deeply. Check the brackets and the dotted keys.")


def _invalid(name: str, language: str, text: str, error: Exception) -> InputError:
    if isinstance(error, RecursionError):
        return _too_deep(name)
    if not text.strip():
        return InputError(f"{name} is empty. Save it again.")
    remedy = "Check the quotes, commas and brackets there."
    if place := re.search(r"line ([0-9]+),? column", str(error)):
        line = text.split("\n", int(place[1]))[int(place[1]) - 1][:1000]
        remedy = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), remedy)
        remedy = f"That line is {quoted(line.strip())}. {remedy}"
    return InputError(f"{name} is not valid {language}: {str(error)[:200]}. {remedy}")
