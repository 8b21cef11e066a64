"""What keeps a model from being changed. A run reads only the definition that the model was made with."""

import abc
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn


class FreezesWhenMade(abc.ABCMeta):
    """Calls ``_freeze`` after the outermost ``__init__``, in which a subclass may set attributes."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        made = super().__call__(*arguments, **keywords)
        made._freeze()
        return made

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of ``__init__``, where ``help`` and editors would otherwise show that of ``__call__``."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


class Parameters(dict[str, Any]):
    """A dict that refuses changes with the message ``refusal(changes)``. Any copy of it is a plain dict."""

    def __init__(self, values: Mapping[str, Any], refusal: Callable[[Mapping[str, Any]], str]) -> None:
        super().__init__(values)
        self._refusal = refusal

    def __setitem__(self, name: str, value: float) -> NoReturn:
        raise TypeError(self._refusal({name: value}))

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(self._refusal({}))

    __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
