"""Annotations that mean something to both mypy and numba.

A kernel's annotations are its one compiled signature. Every integer type is signed, samples apart,
because numba turns a mix of signed and unsigned 64-bit operands into a float.
"""

import typing
from typing import Annotated, Any, ClassVar

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

Int8 = Annotated[int, types.int8]
Int16 = Annotated[int, types.int16]
Int32 = Annotated[int, types.int32]

Bytes = Annotated[NDArray[np.uint8], types.uint8[::1]]
ConstBytes = Annotated[NDArray[np.uint8], types.Array(types.uint8, 1, "C", readonly=True)]
Int32s = Annotated[NDArray[np.int32], types.int32[::1]]

Int8x16 = Annotated[NDArray[np.int8], types.NestedArray(types.int8, (16,))]
Int16x16 = Annotated[NDArray[np.int16], types.NestedArray(types.int16, (16,))]

_PLAIN = {int: types.int64, bool: types.boolean, float: types.float64, type(None): types.none}


def numba_type(annotation: Any) -> Any:
    """Translate an annotation: a scalar, an alias from above, a record, a vector or a tuple."""
    if annotation in _PLAIN:
        return _PLAIN[annotation]
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return arguments[1]
    if origin is tuple:
        return types.BaseTuple.from_types([numba_type(item) for item in arguments])
    if issubclass(annotation, tuple):
        fields = [numba_type(field) for field in annotations(annotation).values()]
        return types.BaseTuple.from_types(fields, annotation)
    return annotation.numba_type


def annotations(owner: Any) -> dict[str, Any]:
    return typing.get_type_hints(owner, include_extras=True)


class Record:
    """Subclass this to declare a numpy record. Kernels pass a record as one pointer."""

    dtype: ClassVar[np.dtype[np.void]]
    numba_type: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        fields = [
            (name, numba.np.numpy_support.as_dtype(numba_type(annotation)))
            for name, annotation in annotations(cls).items()
            if typing.get_origin(annotation) is not ClassVar
        ]
        cls.dtype = np.dtype(fields, align=True)
        cls.numba_type = numba.from_dtype(cls.dtype)


def array_of(element: Any, dimensions: int = 1) -> Any:
    """The numba type of a contiguous array, for use in `Annotated`."""
    return types.Array(numba_type(element), dimensions, "C")


def fixed_array(element: Any, length: int) -> Any:
    """The numba type of an array inside a record, for use in `Annotated`."""
    return types.NestedArray(numba_type(element), (length,))


def first_records(records: NDArray[Any], count: int) -> NDArray[Any]:
    """A copy, made as bytes: numpy would copy nested records field by field."""
    return np.ndarray(
        count, records.dtype, np.ndarray(count * records.itemsize, np.uint8, records).copy()
    )
