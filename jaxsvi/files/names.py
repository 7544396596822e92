"""Users' names for things: kept as written, and matched whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from jaxsvi._core.checks import InputError, quoted, suggestion

MAX_NAME = 1000

_UNIT = re.compile(
    r"\s*[(\[][^()\[\]]*[)\]]$|\s*[%€$£]$|[ _](in[ _])?(k?m|mi|miles?|ft|mins?|minutes|hr?|hours|"
    r"sec|mph|kph|km/?h|vph|veh/h|[kmgt]?b(ps|it/s|/s)|[kmg]wh?|kg|eur|usd|gbp|pct|percent)$",
    re.IGNORECASE,
)

# Makes the error for the item at a position, or for the whole list, from its cause.
Blame: TypeAlias = Callable[[int | None, str], InputError]


def tidy(text: str) -> str:
    """Text with single plain spaces, none at its ends, and accents composed."""
    return unicodedata.normalize("NFC", " ".join(text.replace("\u200b", "").split()))


def fold(text: str) -> str:
    """The form in which names are compared."""
    return tidy(unicodedata.normalize("NFKC", text)).casefold()


def keyword(text: str) -> str:
    """The form in which our own words are compared: "At most" is at_most."""
    return fold(text).replace(" ", "_").replace("-", "_")


def without_unit(text: str) -> str:
    """A column's name without a unit at its end, as in "North (EUR/t)" and "length_km"."""
    return _UNIT.sub("", text[:MAX_NAME].strip())


def spellings(text: str) -> tuple[str, str, str]:
    """A column's name in three forms, each looser than the last."""
    bare = (re.sub(r"[\W_]", "", fold(t)) or fold(t) for t in (text, without_unit(text) or text))
    return keyword(text), next(bare), next(bare)


def without_point(name: str) -> str:
    """2 for 2.0, as a column of whole numbers is written once it has had a gap."""
    return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name


def name_fault(name: str) -> str | None:
    """Why a tidied text cannot be a name, if it cannot."""
    if not name:
        return "is missing"
    if len(name) > MAX_NAME:
        return f"is longer than the limit of {MAX_NAME:,} characters"
    if not name.isprintable() and any(unicodedata.category(c) == "Cc" for c in name):
        return f"{quoted(name)} holds a control character"
    return None


class Names:
    """Distinct names in order. An exact match wins, so "a" and "A" may both be names."""

    def __init__(self, names: Iterable[str], what: str) -> None:
        self.all, self.what = tuple(names), what
        self._exact = {name: i for i, name in enumerate(self.all)}
        self._folded: dict[str, int | None] = {}
        for i, folded in enumerate(map(without_point, map(fold, self.all))):
            self._folded[folded] = None if folded in self._folded else i

    @classmethod
    def checked(cls, texts: Iterable[str], what: str, blame: Blame) -> "Names":
        """Names from a file, of which none may be empty or repeated."""
        seen: dict[str, None] = {}
        for i, name in enumerate(map(tidy, texts)):
            if fault := name_fault(name):
                raise blame(i, f"the name of a {what} {fault}")
            if name in seen:
                raise blame(i, f"the {what} {quoted(name)} appears twice")
            seen[name] = None
        if not seen:
            raise blame(None, f"there must be at least one {what}")
        return cls(seen, what)

    def __len__(self) -> int:
        return len(self.all)

    def find(self, text: str) -> int | None:
        """The position of a name, or None."""
        exact = self._exact.get(tidy(text))
        return self._folded.get(without_point(fold(text))) if exact is None else exact

    def in_header(self, text: str) -> str:
        """The name that a header's cell stands for, which may have a unit after it."""
        has_unit = self.find(text) is None and self.find(without_unit(text)) is not None
        return without_unit(text) if has_unit else text

    def unknown(self, text: str) -> str:
        """The cause to report for a name that `find` does not know."""
        return f"unknown {self.what} {quoted(text)}; {suggestion(text, self.all)}"

    def positions(self, texts: Sequence[str], blame: Blame, partial: bool = False) -> list[int]:
        """The position of each text. Each name must come once; if `partial`, at most once."""
        found: dict[int, None] = {}
        for i, text in enumerate(texts):
            if (at := self.find(text)) is None:
                raise blame(i, self.unknown(text))
            if at in found:
                raise blame(i, f"the {self.what} {quoted(text)} appears twice")
            found[at] = None
        if not partial and len(found) < len(self):
            absent = next(name for i, name in enumerate(self.all) if i not in found)
            raise blame(None, f"nothing is given for the {self.what} {quoted(absent)}")
        return list(found)
