"""How to read a data file. Importing this module does not import NumPy."""

import codecs
import os
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from mpibcd.errors import InputError

FORMATS = ("libsvm", "csv", "spark", "parquet", "xlsx", "npy", "npz", "hdf5", "mat", "mtx")
LAYOUTS = ("dense", "sparse")
MISSING_RULES = ("drop", "mean")
#: The options that follow from the problem, and so are no flags of `solve`.
INTERNAL = ("regression", "multiclass")
EVERY_COLUMN = ("*",)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The choices a file may leave open. `None` leaves a choice to the reader."""

    #: One of `FORMATS`; `csv` covers every delimiter.
    format: str | None = None
    #: The number of the first feature in LIBSVM text.
    index_base: int | None = None
    #: A name, a number counted from 1 (or from -1 at the end), `first`, `last` or `none`.
    label_column: str | int | None = None
    #: A file with one label a row, for data that holds none.
    labels_file: str | None = None
    #: The classes that count as positive.
    positive: tuple[str, ...] | None = None
    #: Keep numeric targets as they are.
    regression: bool = False
    #: Keep every class apart, with the targets 0, 1, 2, ….
    multiclass: bool = False
    weight_column: str | int | None = None
    weights_file: str | None = None
    #: Columns that are neither features nor labels, such as identifiers.
    ignore_columns: tuple[str, ...] | None = None
    #: Columns to use although they number the rows; `*` stands for all.
    keep_columns: tuple[str, ...] | None = None
    #: Columns whose every value is a level, even if it is a number.
    categorical: tuple[str, ...] | None = None
    #: One of `MISSING_RULES`.
    missing: str | None = None
    #: Further words or numbers that stand for a gap.
    missing_words: tuple[str, ...] | None = None
    #: A workbook's sheet, by its name or its number from 1.
    sheet: str | int | None = None
    #: One character, `tab` or `space` (any run of blanks).
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    #: Python's name for the encoding of text.
    encoding: str | None = None
    #: One of `LAYOUTS`.
    layout: str | None = None

    def __post_init__(self) -> None:
        for name in ("positive", "ignore_columns", "keep_columns", "categorical", "missing_words"):
            given = getattr(self, name)
            if given is not None:
                several = hasattr(given, "__iter__") and not isinstance(given, str)
                words = tuple(str(word).strip() for word in (given if several else [given]))
                object.__setattr__(self, name, words or None)
        for name in ("index_base", "label_column", "weight_column", "sheet"):
            given = getattr(self, name)
            if isinstance(given, Integral):  # NumPy's integers cannot be stored as JSON
                object.__setattr__(self, name, int(given))
            elif not isinstance(given, str | None):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} must be a whole number or a name, not {given!r}")
        if not isinstance(self.header, bool | None):
            raise InputError(f"--header must be True or False, not {self.header!r}")
        for name in ("labels_file", "weights_file"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, os.path.abspath(getattr(self, name)))
        for flag, value, choices in (
            ("--input-format", self.format, FORMATS),
            ("--index-base", self.index_base, (0, 1)),
            ("--decimal", self.decimal, (".", ",")),
            ("--layout", self.layout, LAYOUTS),
            ("--missing", self.missing, MISSING_RULES),
        ):
            if value is not None and value not in choices:
                listed = ", ".join(map(repr, choices))
                raise InputError(f"{flag} must be one of {listed}, not {value!r}")
        try:
            if self.encoding is not None:
                "".encode(self.encoding)
                object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
        except (LookupError, TypeError, ValueError):
            known = "a name such as utf-8, cp1251 or shift_jis"
            raise InputError(f"--encoding must be {known}, not {self.encoding!r}") from None
        mark = self.delimiter
        if mark not in (None, "tab", "space", "\\t") and not (
            isinstance(mark, str) and len(mark) == 1 and mark.isascii() and mark not in '"\n'
        ):
            raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {mark!r}")
        if self.regression and self.positive:
            raise InputError("--positive names classes, and numeric targets have none")
        if self.multiclass and (self.positive or self.regression):
            other = "--positive" if self.positive else "--regression"
            raise InputError(f"a multinomial problem keeps every class apart: leave out {other}")
        if self.weights_file and self.weight_column is not None:
            raise InputError("give --weights-file or --weight-column, not both")
        if self.labels_file and self.label_column not in (None, "none"):
            raise InputError("give --labels-file or --label-column, not both")

    @property
    def keeps_all(self) -> bool:
        """Whether every column and label is to be taken as it stands."""
        return self.keep_columns == EVERY_COLUMN

    @property
    def needs_table(self) -> bool:
        """Whether even a matrix of numbers has gaps to fill or levels to encode."""
        return bool(self.missing or self.missing_words or self.categorical)

    @property
    def delimiter_character(self) -> str | None:
        """The character that `delimiter` means."""
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)

    def for_other_file(self) -> "ReadOptions":
        """These options without the ones that describe one particular file."""
        own = ("format", "labels_file", "weights_file", "delimiter", "decimal", "header", "sheet")
        unset: dict[str, Any] = dict.fromkeys(own)
        return replace(self, **unset)
