"""The flags of every command that reads a data file."""

import argparse
from dataclasses import fields

from mpibcd.data.options import FORMATS, LAYOUTS, MISSING_RULES, ReadOptions


def words(text: str) -> list[str]:
    """The value of a flag that takes a list."""
    return text.split(",")


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_options` reads."""
    add = parser.add_argument_group("reading data").add_argument
    add("--input-format", choices=FORMATS, help="the data's format (default: from its content)")
    add(
        "--positive",
        type=words,
        action="extend",
        metavar="LABEL,...",
        help="the positive classes (default: the larger or later of two labels)",
    )
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="the first feature's index in LIBSVM text (default: 0 if that index occurs)",
    )
    add(
        "--label-column",
        metavar="COLUMN",
        help="a name, a number from 1, 'last' or 'none' (default: the column named label, "
        "target, class or y, otherwise the first)",
    )
    add("--labels-file", metavar="FILE", help="labels kept apart from the data, one a row")
    add(
        "--weight-column",
        metavar="COLUMN",
        help="the column of sample weights; 'label' for LIBSVM rows that start with label:weight",
    )
    add("--weights-file", metavar="FILE", help="sample weights, one a row, as text or NPY")
    for flag, purpose in (
        ("--ignore-columns", "columns to leave out, such as identifiers"),
        ("--keep-columns", "columns to use although they number the rows"),
        ("--categorical", "columns whose every value is a level, even a number"),
    ):
        add(flag, type=words, action="extend", metavar="COLUMN,...", help=purpose)
    add(
        "--missing",
        choices=MISSING_RULES,
        help="drop the rows that have an empty cell, NA or ?, or fill in the column's mean",
    )
    add(
        "--missing-words",
        type=words,
        action="extend",
        metavar="WORD,...",
        help="further words or numbers that stand for a gap, such as na or -999",
    )
    add("--sheet", help="a workbook's sheet, by name or number (default: the first with data)")
    add("--delimiter", help="a character, 'tab' or 'space' (default: from the content)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a table's first row names the columns (default: from the content)",
    )
    add("--encoding", help="of text, such as cp1251 (default: Unicode, or else Windows-1252)")
    add("--layout", choices=LAYOUTS, help="how to hold the data (default: from its share of zeros)")


def read_options(args: argparse.Namespace, **internal: bool) -> ReadOptions:
    """The options given by the flags of `add_read_arguments`, and those of `options.INTERNAL`."""
    given = {**vars(args), "format": args.input_format, **internal}
    return ReadOptions(**{f.name: given[f.name] for f in fields(ReadOptions) if f.name in given})
