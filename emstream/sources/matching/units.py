"""Whether two spellings name the same unit. Nothing is converted."""

import re
from collections import Counter

_UNKNOWN = {"", "none", "unknown", "n/a", "na", "-", "?"}
_CELSIUS = re.compile(r"(°|deg(rees?)?)[ _.]?c(elsius|entigrade)?\b|celsius", re.IGNORECASE)
_KELVIN = re.compile(r"(°|deg(rees?)?)[ _.]?k(elvin)?\b|kelvins?", re.IGNORECASE)
_DEGREES = re.compile(r"°|deg(rees?)?([ _]?(n|north|e|east))?", re.IGNORECASE)
_FACTOR = re.compile(r"(/|\bper\b)?\s*([^\W\d]+|%)(?:\^|\*\*)?([+-]?\d+)?[\s.*]*")
_SYMBOLS = {
    "meter": "m", "metre": "m", "gpm": "m", "centimeter": "cm", "centimetre": "cm", "millimeter": "mm",
    "millimetre": "mm", "kilometer": "km", "kilometre": "km", "nanometer": "nm", "nanometre": "nm",
    "second": "s", "sec": "s", "minute": "min", "hour": "h", "hr": "h", "day": "d", "kilogram": "kg", "gram": "g",
    "pascal": "Pa", "hectopascal": "hPa", "hpa": "hPa", "millibar": "hPa", "mbar": "hPa", "mb": "hPa",
    "watt": "W", "percent": "%", "count": "count", "psu": "psu",
}  # fmt: skip
_DIMENSIONLESS = {"1", "dimensionless", "unitless", "fraction", "(0 - 1)", "0-1"}


def units_differ(found: object, expected: object) -> bool:
    """False when either is not known."""
    if any(units is None or str(units).strip().lower() in _UNKNOWN for units in (found, expected)):
        return False
    return _factors(str(found).strip()) != _factors(str(expected).strip())


def _factors(units: str) -> dict[str, int]:
    """Each symbol with its power, so that m/s is m s-1. A spelling of any other form stands for itself."""
    if units.lower() in _DIMENSIONLESS:
        return {}
    if _DEGREES.fullmatch(units):
        return {"degree": 1}
    units = _KELVIN.sub("K", _CELSIUS.sub("degC", units))
    units = re.sub(r"^1\s*(?=/)", "", "degC" if units == "C" else units)
    factors = list(_FACTOR.finditer(units))
    if "".join(factor[0] for factor in factors) != units:
        return {units: 1}
    powers = Counter[str]()
    for divides, word, power in (factor.groups() for factor in factors):
        symbol = _SYMBOLS.get(word.lower().removesuffix("s"), word)
        powers[symbol] += int(power or 1) * (-1 if divides else 1)
    return {symbol: power for symbol, power in powers.items() if power}
