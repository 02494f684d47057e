"""The base of the simulators that run a training model."""

from typing import Self

from cosim.simulate.base import Simulator


class Surrogate(Simulator):
    """A simulator of a model that training uses. It takes changes of load, and switches nothing."""

    @classmethod
    def as_trained(cls, other: Simulator) -> Self:
        """Return exactly the model that training sees, for another simulator's study."""
        return cls(other.study)
