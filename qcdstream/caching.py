"""A `cached_property` on which threads do not wait for each other.

Python 3.11 holds one lock for all the instances of a class while it computes a value, so threads that work on different
blocks would take turns. Later versions have no lock, as here.
"""

import functools
from typing import TYPE_CHECKING, Any


class _WithoutLock(functools.cached_property):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:
    cached_property = _WithoutLock
