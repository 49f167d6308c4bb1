"""A sparse LU that may pass between threads.

SciPy frees a SuperLU object only in the thread that made it, and leaks it in any other (scipy/scipy#15921).
So each thread makes and holds its own.
"""

import weakref

from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_switching.core.per_thread import per_thread


class SymmetricLu:
    def __init__(self, matrix: sparse.csc_array) -> None:
        self._matrix = matrix

    def in_this_thread(self) -> SuperLU:
        """Raises RuntimeError if the matrix is singular."""
        key = weakref.ref(self)
        if key not in per_thread.held:
            # Not a WeakKeyDictionary, which would drop an entry in whichever thread ends its key.
            per_thread.held = {owner: lu for owner, lu in per_thread.held.items() if owner() is not None}
            per_thread.held[key] = splu(
                self._matrix,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                options={"SymmetricMode": True},
            )
        return per_thread.held[key]
