"""The variables of the user's own code, which a formula may name."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from ..core.errors import user_frame


def callers_scope() -> Mapping[str, Any]:
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)
