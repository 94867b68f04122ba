"""A model's parameters as graphs, by name and in the user's units."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from bayes_me.backend.runtime import pt
from bayes_me.data.columns.clock import Spacing
from bayes_me.parts.on_demand import evaluate, linear
from bayes_me.types import Tensor

#: Keeps the survival over the shortest gap off 0 and 1, where powers and odds of it have no slope.
SURVIVAL_MARGIN = 1e-10


class Values:
    """A model's parameters by name, as random variables under a prior or as a fit's numbers.

    A prior is often stated for some other *form* than the reported parameter, such as the root of
    a variance. It keeps that form here, since working it out again could lose its sign or digits.
    ``logs`` has the logarithm of each parameter that may be too near 1 to show small changes.
    """

    def __init__(self) -> None:
        self._named: dict[str, Tensor] = {}
        self.forms: dict[Hashable, Tensor] = {}
        self.logs: dict[str, Tensor] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._named

    def __getitem__(self, name: str) -> Tensor:
        return self._named[name]

    def __setitem__(self, name: str, value: Tensor) -> None:
        self._named[name] = pt.as_tensor(value).astype("float64")

    def put(self, names: Sequence[str], vector: Tensor) -> None:
        self.forms[tuple(names)] = vector
        self._named.update((name, vector[place]) for place, name in enumerate(names))

    def take(self, names: Iterable[str]) -> Tensor:
        wanted = tuple(names)
        if not wanted:
            return pt.zeros(0)
        return self.form(wanted, lambda: pt.stack([self[name] for name in wanted]))

    def root(self, name: str) -> Tensor:
        """The square root of the variance ``name``."""
        return self.form(f"root of {name}", lambda: pt.sqrt(self[name]))

    def survival(self, name: str, spacing: Spacing) -> Tensor:
        """The survival over the shortest gap, of a parameter that refers to one unit of time.

        A known zero stays zero, which is independence however close two visits are.
        """

        def from_reported() -> Tensor:
            return pt.minimum(self[name] ** spacing.shortest, 1 - SURVIVAL_MARGIN)

        return self.form(f"survival of {name}", from_reported)

    def covariance_root(
        self, variances: Sequence[str], correlations: Mapping[tuple[int, int], str]
    ) -> Tensor:
        """A root of the covariance matrix that has the named variances, and the correlations that
        are named by pair of places."""
        by_pair = {pair: self[name] for pair, name in correlations.items()}
        return linear.dense_root(self.take(variances), by_pair, len(variances))

    def form(self, key: Hashable, from_reported: Callable[[], Tensor]) -> Tensor:
        if key not in self.forms:
            self.forms[key] = from_reported()
        return self.forms[key]


class FittedValues(Values):
    """Parameters that come in as one ``vector``, which is an input of the graphs."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.vector = pt.tensor(dtype="float64", shape=(len(names),))
        self._places = {name: place for place, name in enumerate(names)}

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Tensor:
        return self.vector[self._places[name]]

    def take(self, names: Iterable[str]) -> Tensor:
        places = np.array([self._places[name] for name in names], dtype=int)
        return pt.specify_shape(self.vector[places], len(places))

    def function(self, outputs: Sequence[Tensor], *inputs: Tensor) -> "evaluate.NumpyFunction":
        """A function from the vector of parameters, and then any other inputs, to the outputs."""
        return evaluate.plain_function([self.vector, *inputs], [pt.as_tensor(x) for x in outputs])
