"""Keeping what an object has bound, without keeping the object."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def cached_method(method: Method) -> Method:
    """As ``functools.cache``, with the results in the instance. An array counts by its identity.

    A cache of a bound method would be a reference cycle. A run's arrays would then outlive it, until the
    garbage collector came by.
    """

    @functools.wraps(method)
    def cached(self: Any, *arguments: Any) -> Any:
        key = (method, *[each if type(each).__hash__ is not None else id(each) for each in arguments])
        try:
            return self._cached_results[key][0]
        except (AttributeError, KeyError):
            pass
        result = method(self, *arguments)
        vars(self).setdefault("_cached_results", {})[key] = result, arguments
        return result

    return cast(Method, cached)
