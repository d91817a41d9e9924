"""Tell a user's arguments from the defaults, so that a threat model moves only the latter."""

import inspect
from typing import Any, Self


class _SignatureOfInit:
    """Or `inspect.signature` would give that of `__new__`."""

    def __get__(self, instance: object, kind: Any) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        signature = inspect.signature(kind.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


class KnowsGivenArguments:
    """`given_arguments` holds those that the object was made with, by name."""

    __signature__ = _SignatureOfInit()
    given_arguments: dict[str, Any]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made, names = super().__new__(cls), inspect.signature(cls).parameters
        made.given_arguments = dict(zip(names, arguments, strict=False)) | options
        return made
