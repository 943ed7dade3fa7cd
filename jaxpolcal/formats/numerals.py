"""Numbers as people write them: with either decimal mark, and with grouped thousands."""

import re
from collections.abc import Sequence

_SPACES = "[ \u2009\u202f'’]"  # which only ever group thousands


def _reading(text: str, mark: str) -> float | None:
    """The value if `mark` is the decimal mark, or None if it cannot be."""
    grouping = "," if mark == "." else r"\."
    whole, _, fraction = text.partition(mark)
    if grouped := re.fullmatch(
        rf"[+-]?[1-9]\d{{0,2}}({grouping}|{_SPACES})\d{{3}}(\1\d{{3}})*", whole
    ):
        whole = whole.replace(grouped[1], "")
    if re.search("[.,_]", whole + fraction):
        return None
    try:
        return float(f"{whole}.{fraction}" if mark in text else whole)
    except ValueError:
        return None


def read_numbers(cells: Sequence[str]) -> list[float | tuple[float, ...]]:
    """Each cell's value; or else a tuple of all that it could mean, which is two values or none.

    In 1,234 and 1.234 the mark could be either kind. The cells that can be read only one way settle
    it if they agree, and with no comma in any cell a point is a decimal point.
    """
    readings = [{m: x for m in ".," if (x := _reading(cell, m)) is not None} for cell in cells]
    sure = [(cell, *both) for cell, both in zip(cells, readings) if len(both) == 1]
    marks = {mark for _, mark in sure} if any("," in cell for cell in cells) else {"."}
    grouped = any({".": ",", ",": "."}[mark] in cell for cell, mark in sure)

    def value(cell: str, both: dict[str, float]) -> float | tuple[float, ...]:
        if len(both) == 1 or (both and not re.search("[.,]", cell)):
            return next(iter(both.values()))
        # A lone 1,234 among decimal points may be a slip, unless others mark their thousands.
        settled = [mark for mark in marks if len(marks) == 1 and (mark in cell or grouped)]
        return both[settled[0]] if both and settled else tuple(both.values())

    return list(map(value, cells, readings))
