"""What a run must remember about its data, to read it again and to read other data alike."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import h5py
import numpy as np

from mpibcd.data.labels import ClassMap, LabelMap, Labels
from mpibcd.data.names import listed
from mpibcd.data.normalization import Normalization
from mpibcd.data.options import EVERY_COLUMN, ReadOptions
from mpibcd.data.tables.cells import is_meant_as_number
from mpibcd.data.tables.encoding import Encoding

#: The fields that are kept as plain attributes.
_PLAIN = ("path", "fingerprint", "rows", "features", "sparse", "has_test", "synthetic")
#: The fields that are kept in the dataset `account`, which files of release 1 lack.
_ACCOUNT = ("label_name", "label_origin", "notes", "warnings")
#: The data format whose readers first knew each later option. They are stored only if they are set.
_LATER_OPTIONS = dict.fromkeys(("multiclass", "missing", "categorical", "keep_columns", "sheet"), 2)
_LATER_OPTIONS |= dict.fromkeys(("missing_words", "encoding"), 3)


@dataclass(frozen=True, kw_only=True)
class DataInfo:
    """A training set as it was read."""

    #: Absolute, `-` for standard input, or empty for arrays.
    path: str
    #: Of the values, targets and weights, whatever the ranks, precision, layout and intercept.
    fingerprint: str
    rows: int
    #: Without the intercept.
    features: int
    sparse: bool
    has_test: bool = False
    #: None for regression targets.
    labels: Labels | None = None
    #: What `prepare` has already applied to the data at `path`.
    normalization: Normalization | None = None
    #: With these, `load_tile` reads the same data again.
    options: ReadOptions = field(default_factory=ReadOptions)
    feature_names: tuple[str, ...] | None = None
    synthetic: bool = False
    #: How a table's columns became features.
    encoding: Encoding | None = None
    #: The name of the labels' column, by which it is found in other files.
    label_name: str | None = None
    #: Where the labels came from, in words, if there was any choice.
    label_origin: str = ""
    #: What was dropped, filled in or encoded.
    notes: tuple[str, ...] = ()
    #: What was read as asked, but may not be what was meant.
    warnings: tuple[str, ...] = ()

    def summary(self) -> list[str]:
        """The lines that tell a user what was read. `warnings` are not among them."""
        facts = [self.label_origin] if self.label_origin else []
        if labels := self.labels:
            rows = [f" ({n:,} row{'s' * (n != 1)})" for n in labels.counts] or [""] * len(
                labels.names
            )
            if isinstance(labels, LabelMap):
                negative, positive = labels.names
                facts.append(f"{negative} is negative{rows[0]}, {positive} is positive{rows[1]}")
            else:
                classes = listed([*map(str.__add__, labels.names, rows)], 20)
                facts.append(f"{len(rows):,} classes: {classes}")
        lines = [f"{'labels' if labels else 'targets'}: {'; '.join(facts)}"] if facts else []
        return lines + [f"note: {note}" for note in self.notes]

    @property
    def format_version(self) -> int:
        """The oldest data format whose readers take a prepared file of this data rightly."""
        needed = [version for name, version in _LATER_OPTIONS.items() if vars(self.options)[name]]
        if encoding := self.encoding:
            needed.append(3 if encoding.units else 2 if encoding.has_text else 1)
        return max(needed, default=1)

    def write(self, group: h5py.Group) -> None:
        """Store everything in the empty `group`."""
        path = np.array(self.path.encode(errors="surrogateescape"), h5py.string_dtype())
        group.attrs.update({name: getattr(self, name) for name in _PLAIN} | {"path": path})
        options = asdict(self.options)
        known = (name for name in options if options[name] or name not in _LATER_OPTIONS)
        group.attrs["options"] = json.dumps({name: options[name] for name in known})
        group.attrs["labels"] = json.dumps(self.labels and asdict(self.labels))
        group["account"] = json.dumps({name: getattr(self, name) for name in _ACCOUNT})
        if self.encoding:
            group["encoding"] = self.encoding.to_json()
        if self.feature_names:
            group.create_dataset("feature_names", data=list(self.feature_names))
        if self.normalization:
            group["scale"] = self.normalization.scale
            if self.normalization.mean is not None:
                group["mean"] = self.normalization.mean

    @classmethod
    def read(cls, group: h5py.Group) -> "DataInfo":
        """The inverse of `write`."""
        attributes = group.attrs
        labels, options = _fields(attributes["labels"]), _fields(attributes["options"])
        if "account" not in group:  # it was read with no column or class taken for another's
            options["keep_columns"] = EVERY_COLUMN
        encoding = Encoding.from_json(group["encoding"][()]) if "encoding" in group else None
        if encoding and encoding.units is None and encoding.names:
            # Its release made levels of some columns that are numbers now.
            levels = (
                encoding.names[at]
                for at, own in encoding.levels.items()
                if any(map(is_meant_as_number, own))
            )
            named = (*(options.get("categorical") or ()), *(n for n in levels if not n.isdigit()))
            options["categorical"] = tuple(dict.fromkeys(named))
        mean: Any = group["mean"][:] if "mean" in group else None
        names = group.get("feature_names")
        return cls(
            **{name: np.asarray(attributes[name]).item() for name in _PLAIN},
            **(_fields(group["account"][()]) if "account" in group else {}),
            labels=(ClassMap if "names" in labels else LabelMap)(**labels) if labels else None,
            normalization=Normalization(mean, group["scale"][:]) if "scale" in group else None,
            options=ReadOptions(**options),
            feature_names=None if names is None else tuple(names.asstr()[:]),
            encoding=encoding,
        )


def _fields(text: str | bytes) -> dict[str, Any]:
    """A JSON object, with tuples for its lists."""
    held = json.loads(text) or {}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in held.items()}
