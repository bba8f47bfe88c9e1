"""The mark of an object that all chains share."""

from typing import Self


class Shared:
    """An object that no chain changes, so copying a chain's state does not copy it."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self
