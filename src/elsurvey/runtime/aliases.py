"""Names for the types that the runtime passes around without looking inside them."""

from collections.abc import Callable
from typing import Any, TypeAlias

# Arrays nested in any containers that JAX can flatten. The arrays are its "leaves", and the nesting its "structure".
PyTree: TypeAlias = Any
# A function of one problem's data and of one lane's arguments, which can be compiled.
Kernel: TypeAlias = Callable[..., PyTree]
# The shape of each argument of a function.
Shapes: TypeAlias = tuple[tuple[int, ...], ...]
