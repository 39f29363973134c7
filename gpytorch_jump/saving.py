"""What a pickle holds: a format version, and a record of plain values that `load` reads.

A record names none of the package's classes, so they may move and change freely. It does hold the
user's own modules. `legacy` reads what formats 1 to 4 saved.
"""

from typing import Any, ClassVar

FORMAT_VERSION = 5
Record = dict[str, Any]

_KINDS: dict[str, Any] = {}


class Recorded:
    """A class that is pickled as a record. ``saved_as`` is its name there: never change one."""

    _saved_as: ClassVar[str]

    def __init_subclass__(cls, saved_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if saved_as is not None:
            cls._saved_as, _KINDS[saved_as] = saved_as, cls

    def _record(self) -> Record:
        return dict(vars(self))

    @classmethod
    def _from_record(cls, record: Record) -> Any:
        return cls(**record)

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's subclass has no such name, and is pickled by reference.
        return load, (vars(type(self)).get("_saved_as", type(self)), FORMAT_VERSION, self._record())


def load(kind: Any, version: int, record: Record) -> Any:
    """The model or result that a record describes. Pickles name this function: never move it."""
    check_version(version, "pickle")
    return _KINDS.get(kind, kind)._from_record(record)


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The {what} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade gpytorch-jump."
        )


def updated(record: Record, **changes: Any) -> Record:
    return record | changes
