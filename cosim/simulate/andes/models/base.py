"""The base class of the models that cosim adds to ANDES."""

from typing import TYPE_CHECKING, Any

from andes.core import Model, ModelData

if TYPE_CHECKING:
    # ANDES has no type hints, so mypy would accept any attribute on a class that inherits from its models.

    class AndesModel:
        """The members of ANDES's `Model` that cosim uses."""

        system: Any
        class_name: str
        group: str
        flags: Any
        triplets: Any
        n: int
        idx: Any
        uid: dict[Any, int]
        u: Any
        ue: Any
        states: dict[str, Any]
        algebs: dict[str, Any]

        def restore_init(self) -> None: ...
        def store_sparse_pattern(self) -> None: ...
        def set_status(self, idx: Any, value: int) -> None: ...
        def idx2uid(self, idx: Any) -> int: ...
        def as_df(self, vin: bool = False) -> Any: ...

else:

    class AndesModel(ModelData, Model):
        """An ANDES model with its data. A subclass initialises the two bases itself, as ANDES's models do."""
