"""Keeping what an object has bound, without keeping the object."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def cached_method(method: Method) -> Method:
    """As ``functools.cache``, with the results in the instance.

    A cache of a bound method would be a reference cycle. A run's arrays would then outlive it, until the
    garbage collector came by.
    """
    name = f"_results_of_{method.__name__}"

    @functools.wraps(method)
    def cached(self: Any, *arguments: Any) -> Any:
        results = vars(self).setdefault(name, {})
        if arguments not in results:
            results[arguments] = method(self, *arguments)
        return results[arguments]

    return cast(Method, cached)
