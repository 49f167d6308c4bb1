"""A sparse LU that may pass between threads.

SciPy frees a SuperLU object only in the thread that made it, and leaks it in any other (scipy/scipy#15921).
So each thread makes and holds its own.
"""

import threading
import weakref

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


class _Held(threading.local):
    def __init__(self) -> None:
        # Not a WeakKeyDictionary, which would drop an entry in whichever thread ends its key.
        self.by_owner: dict[weakref.ref[SymmetricLu], SuperLU] = {}


_held = _Held()


class SymmetricLu:
    def __init__(self, matrix: sparse.csc_array) -> None:
        self._matrix = matrix

    def in_this_thread(self) -> SuperLU:
        """Raises RuntimeError if the matrix is singular."""
        key = weakref.ref(self)
        if key not in _held.by_owner:
            _held.by_owner = {owner: lu for owner, lu in _held.by_owner.items() if owner() is not None}
            _held.by_owner[key] = splu(
                self._matrix,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                options={"SymmetricMode": True},
            )
        return _held.by_owner[key]


def free_this_threads_lus() -> None:
    """For a thread to call before it ends."""
    _held.by_owner.clear()
