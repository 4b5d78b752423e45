"""The arrays of a per-sample output."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import DTypeLike

from emstream.outputs.containers.interface import Attrs
from emstream.sources.layout import Axis, Features, Layout


@dataclass(frozen=True, eq=False)
class Field:
    """One array of an output: a value per sample, `features` per sample, or the input's own shape."""

    name: str
    dtype: DTypeLike
    features: Features | None = None
    like_input: bool = False
    attrs_of: Callable[[Attrs], Attrs] = dict  # what the input's attributes become, for an array of its shape

    def layout(self, source: Layout) -> Layout:
        """This array's axes, when the input has those of `source`."""
        if self.like_input:
            return source
        samples = source.samples[0] if len(source.samples) == 1 else Axis("sample", source.n_samples)
        features = self.features or Features(())
        return Layout((samples, *features.axes), (0,), features.coordinates)


def deviation_attributes(attrs: Attrs) -> Attrs:
    """Those of the standard deviation of values that have `attrs`."""
    described = {"units": attrs["units"]} if "units" in attrs else {}
    if "standard_name" in attrs:
        described["standard_name"] = f"{attrs['standard_name']} standard_error"  # CF's modifier
    if "long_name" in attrs:
        described["long_name"] = f"standard deviation of {attrs['long_name']}"
    return described
