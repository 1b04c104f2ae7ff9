"""Pass a numpy Generator to compiled code, safely under Ctrl-C.

numba reads a Generator argument by calling Python, and crashes if an interrupt arrives
then. So we read its addresses beforehand, and compiled code rebuilds it from those.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

#: The addresses of a bit generator's state, and of its three functions.
Stream = NDArray[np.uintp]

_FUNCTIONS = "next_uint64", "next_uint32", "next_double"


def stream_of(rng: np.random.Generator) -> Stream:
    """Return the addresses of a generator, which must outlive their use."""
    interface = rng.bit_generator.ctypes
    functions = (getattr(interface, name) for name in _FUNCTIONS)
    addresses = [ctypes.cast(each, ctypes.c_void_p).value for each in functions]
    return np.array([interface.state_address, *addresses], dtype=np.uintp)


def _generator_at(_: Any, stream: Any) -> Any:
    """Return, in compiled code, the Generator that draws from a stream."""
    kind = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the code that fills a Generator's fields from the stream's addresses."""
        data = context.make_array(stream)(context, builder, arguments[0]).data
        generator = cgutils.create_struct_proxy(kind)(context, builder)
        bits_kind = context.data_model_manager[kind].get_type("bit_generator")
        bits = cgutils.create_struct_proxy(bits_kind)(context, builder)
        for j, field in enumerate(["state", *(f"fnptr_{f}" for f in _FUNCTIONS)]):
            setattr(bits, field, builder.load(cgutils.gep(builder, data, j)))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(stream), build


generator_at: Any = intrinsic(_generator_at)
