"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A PyTensor variable, or anything that converts to one.
Tensor: TypeAlias = Any
