"""A cache of what was used lately, safe to share among threads."""

from collections import OrderedDict
from collections.abc import Hashable
from threading import Lock
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Recent(Generic[Item]):
    def __init__(self, room: int) -> None:
        self._room, self._lock = room, Lock()
        self._items: OrderedDict[Hashable, Item] = OrderedDict()

    def get(self, key: Hashable) -> Item | None:
        return self._items.get(key)

    def keep(self, key: Hashable, item: Item) -> Item:
        """The item that `key` already has, or else `item`."""
        with self._lock:
            item = self._items[key] = self._items.pop(key, item)
            if len(self._items) > self._room:
                self._items.popitem(last=False)
        return item
