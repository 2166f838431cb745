"""Refuse an assignment that would have no effect."""

from inspect import get_annotations
from typing import ClassVar


class Sealed:
    """Users may set only the attributes in `_changeable`. Annotated ones are set once."""

    _changeable: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self)
        is_free = name.startswith("_") or name in self._changeable
        if not is_free and (
            name in vars(self) or not any(name in get_annotations(base) for base in kind.__mro__)
        ):
            others = f" You can change {', '.join(self._changeable)}." * bool(self._changeable)
            raise AttributeError(
                f"Setting {name} would have no effect. Make a new {kind.__name__}.{others}"
            )
        super().__setattr__(name, value)
