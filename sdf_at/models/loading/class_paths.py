"""Which code a binary file may name: nothing that would have to be imported for it."""

import re
import sys

from sdf_at._core.code_fingerprint import is_users
from sdf_at._core.errors import InputError

# Their classes only compute. Other installed packages' may fetch, read or run anything.
_LIBRARIES = (
    *("sdf_at.", "torch.nn.", "torch.optim.", "torchvision.models.", "timm.models."),
    *("lightning.pytorch.callbacks.", "lightning.pytorch.strategies."),
)


class NeedsTrustError(InputError):
    """A file asks for something that only its author's word can make safe."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}. If you trust the file, add --trust_card (--trust_card=true in training, "
            "trust_card=True in Python)."
        )


def imported_already(path: str) -> object:
    """What the path names, if that is ours, the user's own or a class of a library above."""
    names = re.split("[.:]", path)
    found: object = sys.modules.get(names[0])
    for count, name in enumerate(names[1:], 2):
        # Not `getattr`, with which a package may import more.
        member = getattr(found, "__dict__", {}).get(name)
        found = member if count == len(names) else sys.modules.get(".".join(names[:count]), member)
    module = f"{getattr(found, '__module__', 'builtins')}."
    is_library_class = isinstance(found, type) and module.startswith(_LIBRARIES)
    return found if is_library_class or is_users(module[:-1]) else None
