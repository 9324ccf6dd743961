# SPDX-License-Identifier: MIT
"""Far memory and topics, for Python and NumPy.

Far memory is memory whose pages live in a store on another machine, except for a
window of them that stays on this one. far_arrays() puts NumPy's large arrays there,
and Buffer gives plain bytes of it. A topic carries large buffers from a Publisher to
each Subscriber.

Importing the package needs neither NumPy nor the kernel module. Using it without the
module raises OSError.
"""

from ._memory import advise, far_arrays, set_window, stats
from ._native import Buffer
from ._topics import Publisher, Subscriber

__all__ = [
    "Buffer",
    "Publisher",
    "Subscriber",
    "advise",
    "far_arrays",
    "set_window",
    "stats",
]
