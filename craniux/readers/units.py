"""Units as other systems spell them."""

import re
from collections.abc import Sequence

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}


def microvolts_in(unit: str) -> float | None:
    """How many microvolts one of this unit is; None if it is no voltage."""
    match = re.fullmatch(r"(\w*?)(v|volts?)", unit.strip(" ()[]").casefold())
    return _PREFIXES.get(match[1]) if match else None


def in_microvolts(units: Sequence[str], otherwise: str = "µV") -> tuple[str, tuple[float, ...], list[str]]:
    """A signal's unit, scale and channel units, with voltages in µV. `otherwise` stands for an empty unit."""
    given = [unit.strip() or otherwise for unit in units]
    factors = [microvolts_in(unit) for unit in given]
    names = ["µV" if factor else unit for factor, unit in zip(factors, given, strict=True)]
    scale = tuple(factor or 1.0 for factor in factors)
    return (
        "µV" if "µV" in names else names[0],
        scale if len(set(scale)) > 1 else scale[:1],
        names if len(set(names)) > 1 else [],
    )
