"""The parameters of a fit, as an input of graphs."""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_me._types import Tensor
from bayes_me.backend.evaluate import NumpyFunction, plain_function


class Values:
    """``vector`` has a value for each of the names, in the user's units."""

    def __init__(self, names: Sequence[str]) -> None:
        self.vector = pt.tensor(dtype="float64", shape=(len(names),))
        self._places = {name: place for place, name in enumerate(names)}

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Tensor:
        return self.vector[self._places[name]]

    def get(self, name: str) -> Tensor:
        """Zero if the fit has no such parameter."""
        return self[name] if name in self else pt.as_tensor(np.float64(0))

    def take(self, names: Iterable[str]) -> Tensor:
        places = np.array([self._places[name] for name in names], dtype=int)
        return pt.specify_shape(self.vector[places], len(places))

    def function(self, outputs: Sequence[Tensor], *inputs: Tensor) -> NumpyFunction:
        """From the vector, and then any other inputs."""
        return plain_function([self.vector, *inputs], [pt.as_tensor(x) for x in outputs])
