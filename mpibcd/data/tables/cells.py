"""What the text of one cell spells: a number, an amount with its unit, or a date."""

import re

_TRUTH = {"true": 1.0, "false": 0.0}
#: Numbers under each decimal mark, with the thousands separators that go with it. India groups
#: all but the last three digits in twos.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(([1-9](\d{{0,2}}([{other} '’]\d{{3}})+|\d?({india}\d\d)+{india}\d{{3}})|\d+)"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other, india in ((".", ",", ","), (",", ".", "(?!)"))
}
CURRENCY = re.compile(
    r"[A-Z]{0,3}[$¢£¤¥֏؋৳฿៛\u20a0-\u20c0﷼＄￠￡￥￦円元]|R[sp]\.?|kr\.?|zł|Kč|руб\.?"
    r"|USD|EUR|GBP|JPY|CNY|CHF|INR|[AC][AU]D|NZD|[DNS][KOE]K|PLN|CZK|RUB|BRL|MXN|ZAR|KRW|TRY"
)
_MEASURE = r"[%‰]|°[CF]?|[kmµ]?g|lbs?|oz|[kcmµ]?m[²³23]?|ft|ml|ms|min|km/h|mph|kWh?|[kKMGT]B|[kK]"
_AMOUNT = re.compile(
    rf"([-+(]?)({CURRENCY.pattern})? ?([-+]?[.,]?\d(?:[\d.,'’ ]*\d)?)"
    rf" ?({CURRENCY.pattern}|{_MEASURE})?(\)?)"
)
#: Meant as numbers, though none is spelled: bounds, a number with a remark, a list of numbers.
_NEARLY = re.compile(
    r"[<>≤≥~]=? ?-?\d[\d.,]* ?%?|\d[\d.,]*[+*]|\d[\d.,' ]*|[-+.,\d]+\s+#.*|\[[-+\d.eE, ]+\]"
)
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}|\d{4}[-/](0\d|1[012])"
    rf"|(\d\d?[-/ ])?{_MONTH}[-/ ,.]+(\d\d?,? )?\d{{2,4}})([T ,].*)?"
)


def read_number(field: str, mark: str) -> float | None:
    """The number that `field` spells with the decimal mark `mark`, if it spells one."""
    if _NUMBERS[mark].fullmatch(field):
        return float(re.sub(rf"[^-+\deE{mark}]", "", field).replace(",", "."))
    return _TRUTH.get(field.lower())


def is_number(field: str) -> bool:
    """Whether `field` is a number under either decimal mark."""
    spelled = _NUMBERS["."].fullmatch(field) or _NUMBERS[","].fullmatch(field)
    return not field.endswith(",") if spelled else field.lower() in _TRUTH


def is_non_finite(field: str) -> bool:
    """Whether `field` spells NaN or infinity."""
    return field.lower().lstrip("+-") in ("nan", "inf", "infinity")


def split_unit(field: str) -> tuple[str, str]:
    """The number and the unit of an amount such as `-$5`, `($5)` or `12 %`; else `field`, ''."""
    if found := _AMOUNT.fullmatch(field):
        sign, before, digits, after, closing = found.groups()
        if bool(before) != bool(after) and (sign == "(") == bool(closing):
            return sign.replace("(", "-") + digits, before or after
    return field, ""


def is_amount(field: str) -> bool:
    """Whether `field` is a number, with or without a unit."""
    return is_number(field) or is_number(split_unit(field)[0])


def is_meant_as_number(field: str) -> bool:
    """Whether `field` must not become a level in silence, even if it cannot be read."""
    if field.lower() in _TRUTH or DATE.fullmatch(field):
        return False
    nearly = _AMOUNT.fullmatch(field) or _NEARLY.fullmatch(field)
    return bool(nearly) or is_number(field) or is_non_finite(field)
