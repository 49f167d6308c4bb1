"""Objects that must end in the thread that made them; see `network.lu`."""

import threading
from typing import Any


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.held: dict[Any, Any] = {}


per_thread = _PerThread()
