"""The buses that a table may refer to, by number or by the name that the case gives them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from cosim.core.errors import InputError, listing
from cosim.core.types import BusId


def words_of(text: object) -> list[str]:
    """Return the words and numbers of a text in lower case, without spaces or punctuation."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(text)).lower())


class NamedBuses(Sequence[BusId]):
    """A sequence of buses that also knows their names, and which of them messages must not offer."""

    def __init__(
        self,
        buses: Sequence[BusId],
        names: Mapping[BusId, str] | None = None,
        hidden: Collection[BusId] = (),
    ) -> None:
        self._buses = tuple(buses)
        self._names = names or {}
        self._hidden = hidden

    @classmethod
    def of(cls, buses: Sequence[BusId]) -> "NamedBuses":
        """Return the buses as they are if they have names, and otherwise with none."""
        return buses if isinstance(buses, NamedBuses) else cls(buses)

    def __getitem__(self, index: Any) -> Any:
        return self._buses[index]

    def __iter__(self) -> Iterator[BusId]:
        return iter(self._buses)

    def __len__(self) -> int:
        return len(self._buses)

    def only(self, buses: Sequence[BusId]) -> "NamedBuses":
        """Return some of the buses, in the order given."""
        return NamedBuses(buses, self._names, self._hidden)

    @property
    def visible(self) -> list[BusId]:
        """The buses that a message may offer."""
        return [bus for bus in self._buses if bus not in self._hidden]

    def with_name(
        self,
        name: object,
        where: str,
        *,
        file: str | None = None,
        field: str | None = None,
        line: int | None = None,
    ) -> BusId | None:
        """Return the bus with this name, in any letter case, or None. A name may stand beside its number.

        Raises:
            InputError: If several buses have the name. The message starts with `where`, and the other
                arguments are the error's.
        """
        buses = self._by_name.get(tuple(words_of(name)), [])
        if len(buses) > 1:
            raise InputError(
                f"{where}: buses {listing(buses)} are all named '{name}'. Give the number.",
                kind="ambiguous",
                file=file,
                field=field,
                line=line,
            )
        return buses[0] if buses else None

    def number_of(self, bus: BusId, where: str, *, file: str | None = None) -> BusId:
        """Return the number of a bus that is given by its name. Anything else is returned as it is.

        `where` starts a refusal, and is also its file unless `file` is given.
        """
        if isinstance(bus, int) or bus in self._buses:
            return bus
        named = self.with_name(bus, where, file=file or where, field="bus")
        return bus if named is None else named

    @cached_property
    def _by_name(self) -> dict[tuple[str, ...], list[BusId]]:
        """The buses that have each spelling: a name's words, alone or beside the bus's number."""
        by_name = defaultdict(list)
        for bus in self.visible:
            name = tuple(words_of(self._names.get(bus, "")))
            # A name of digits alone would send a mistyped number to another bus.
            if all(word.isdigit() for word in name):
                continue
            number = tuple(words_of(bus))
            for spelling in {name, number + name, name + number}:
                by_name[spelling].append(bus)
        return by_name
