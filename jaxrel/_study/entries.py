"""What `problem_entries` and `algorithm_entries` share: the forms in which a user may list them.

An *entry* is one problem or algorithm of a study, with the record by which it is recognised later.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from jaxrel._study.records import EntryRecord, name_and_dim
from jaxrel.kernels.checks import InputError

# What a user wrote for one item, unchecked. "name" holds a name, or the problem or algorithm itself.
ItemOptions = dict[str, Any]


class StudyEntry(Protocol):
    @property
    def record(self) -> EntryRecord: ...

    def current_identity(self) -> dict[str, str]:
        """The `identity` of the user's code in it, as that stands now."""


_Entry = TypeVar("_Entry", bound=StudyEntry)


def read_items(what: str, given: object) -> Iterator[tuple[str | None, ItemOptions]]:
    """Each item's label and options, from one item, a list, or a dict from labels to items."""
    if isinstance(given, Mapping) and "name" not in given:
        pairs = list(given.items())
    elif isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        pairs = [(None, item) for item in given]
    else:
        pairs = [(None, given)]
    if not pairs:
        raise InputError(f"{what} is empty")
    for outer_label, item in pairs:
        options = dict(item) if isinstance(item, Mapping) else {"name": item}
        if "name" not in options:
            raise InputError(f"a dict among the {what} needs a 'name', and {options} has none")
        label = options.pop("label", outer_label)
        if label is not None and not (isinstance(label, str) and label.strip()):
            raise InputError(f"a label must be some text, not {label!r}")
        yield label, options


def pop_version_label(options: ItemOptions) -> str | None:
    """Take out the label by which a user says that their code is unchanged. Its key is "vouch"."""
    label = options.pop("vouch", None)
    if label is not None and not (isinstance(label, str) and label):
        raise InputError(f"vouch must be some text, not {label!r}")
    return label


def drop_repeats(what: str, entries: list[_Entry]) -> list[_Entry]:
    """Drop what is listed twice, and refuse different things under one name."""
    first_of: dict[object, _Entry] = {}
    for entry in entries:
        if first_of.setdefault(name_and_dim(entry.record), entry).record != entry.record:
            raise InputError(
                f"two different {what} are both called {entry.record['name']!r}: "
                f"give {what} as a dict from labels of your own"
            )
    return list(first_of.values())
