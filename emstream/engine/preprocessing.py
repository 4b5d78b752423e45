"""The name under which release 0.1.0 pickled a model's preparation. Nothing else uses this module."""

from collections.abc import Mapping
from typing import Any

from emstream.engine.preparation import Preparation
from emstream.preparation.sequence import steps_from


class Preprocessing(Preparation):
    """Unpickles as the same steps."""

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(vars(Preparation(steps_from(state), state["feature_mask"])))
        object.__setattr__(self, "__class__", Preparation)
