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
    """Return the memory addresses of a random generator's state and functions, so that
    numba-compiled code can draw from it.

    The generator must outlive their use.
    """
    interface = rng.bit_generator.ctypes
    functions = (getattr(interface, name) for name in _FUNCTIONS)
    addresses = [ctypes.cast(each, ctypes.c_void_p).value for each in functions]
    return np.array([interface.state_address, *addresses], dtype=np.uintp)


def _generator_at(_: Any, stream: Any) -> Any:
    """Define the numba intrinsic that rebuilds a numpy random Generator in compiled
    code, from the array ``stream`` of its memory addresses.

    Return the intrinsic's type signature and its code generator.
    """
    kind = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM code that fills a random Generator's fields from an array of
        memory addresses.
        """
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
