"""The losses, penalties and methods, by name. Importing this module loads none of them."""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mpibcd.errors import InputError

if TYPE_CHECKING:
    from mpibcd.objectives.loss import Loss
    from mpibcd.objectives.penalty import Penalty

T = TypeVar("T")


class Registry(Generic[T]):
    """Each module of `package` but the `others` registers one class, named as the file is."""

    def __init__(self, kind: str, package: str, others: tuple[str, ...] = ()) -> None:
        self._kind, self._package = kind, package
        files = sorted(Path(__file__).parent.joinpath(*package.split(".")).glob("[a-z]*.py"))
        names = (file.stem.replace("_", "-") for file in files if file.stem not in others)
        self.classes: dict[str, type[T] | None] = dict.fromkeys(names)

    def register(self, entry: type[T]) -> type[T]:
        """A class decorator. The class has a `name`."""
        self.classes[vars(entry)["name"]] = entry
        return entry

    def __iter__(self) -> Iterator[str]:
        return iter(self.classes)

    def __getitem__(self, name: str) -> type[T]:
        if name in self.classes and not self.classes[name]:
            importlib.import_module(f"mpibcd.{self._package}.{name.replace('-', '_')}")
        if not (entry := self.classes.get(name)):
            raise InputError(f"unknown {self._kind} {name!r}: there are {', '.join(self)}")
        return entry


#: A loss names a problem on a data file. All other problems bring their own data.
LOSSES: "Registry[Loss]" = Registry("loss", "objectives.losses")
#: Each adds, in this order, what the settings ask of it.
PENALTIES: "Registry[Penalty]" = Registry("penalty", "objectives.penalties")
#: Subclasses of `methods.base.Method`, which cannot be named here: it imports the settings.
METHODS: Registry[Any] = Registry("method", "methods", others=("base", "theory"))
