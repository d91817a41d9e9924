"""Other people's attacks are imported only to run them, and a missing library is named first."""

import importlib.util

from sdf_at._core.errors import InputError

_ADV_LIB = 'pip install wheel "setuptools<81" && pip install --no-build-isolation adv-lib'


def require(library: str, feature: str) -> None:
    if importlib.util.find_spec(library) is None:
        install = _ADV_LIB if library == "adv_lib" else f"pip install {library}"
        raise InputError(f"{feature} needs {library}, which is not installed: {install}")
