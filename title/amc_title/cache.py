"""Pictures read lately, which all the viewers of a process share."""

import threading
from collections import deque
from collections.abc import Hashable
from typing import Any


class Cache:
    """First in, first out, since viewers move on and a hit then costs nothing but the lookup."""

    def __init__(self, limit: int) -> None:
        self._room = limit
        self._values: dict[Hashable, Any] = {}
        self._order: deque[tuple[Hashable, int]] = deque()
        self._lock = threading.Lock()
        self.get = self._values.get

    def put(self, key: Hashable, value: Any, size: int) -> None:
        with self._lock:
            self._values[key] = value
            self._order.append((key, size))
            self._room -= size
            while self._room < 0:
                oldest, freed = self._order.popleft()
                self._values.pop(oldest, None)
                self._room += freed
