"""Small models and outputs with every awkward part."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from emstream.models.model import FitReport, Model
from emstream.outputs.model_file.files import write_model
from emstream.outputs.publishing.target import claim
from emstream.outputs.rows.writers import Field, open_rows
from emstream.sources.layout import Axis, Coordinate, Features, Layout

GRID = Features(
    (Axis("lat", 2, np.array([-10.0, 0.0]), {"units": "degrees_north"}), Axis("lon", 3, np.array([0, 120, 240]))),
    (Coordinate("area", ("lat", "lon"), np.arange(6.0).reshape(2, 3), {"units": "km2"}),),
)
NAMED = Features((Axis("gene", 6, np.array(["a", "b/c", "", "né", "=1+1", "a"])),))
PLAIN = Features((Axis("feature", 6),))


def make_model(kind="ppca", k=2, clusters=1, features=PLAIN, **changes):
    """Feature 1 is set aside."""
    rng, p = np.random.default_rng(0), int(np.prod(features.shape))
    kept = np.arange(p) != 1
    gaps = np.where(kept, 0, np.nan)
    shared = kind == "mfa" and changes.get("noise") != "per-cluster" and "classes" not in changes
    noise = rng.random((1 if shared else clusters, p if kind in ("fa", "mfa") else 1))
    report = FitReport("em", True, 3.5, 100, 97.5, 1e-5, -2.25, 0.1, False, rng.random((4, 3)), ("Né.",), (0,))
    model = Model(
        kind=kind,
        weights=np.full(clusters, 1 / clusters),
        mean=rng.normal(size=(clusters, p)) + gaps,
        components=rng.normal(size=(clusters, k, p)) * kept,
        explained_variance=rng.random((clusters, k)),
        explained_variance_ratio=rng.random((clusters, k)),
        loadings=rng.normal(size=(clusters, k, p)) * kept,
        noise_variance=noise + np.zeros((clusters, p)) + gaps,
        feature_count=100.0 * kept,
        feature_mean=rng.normal(size=p) + gaps,
        feature_variance=rng.random(p) + gaps,
        features=features,
        report=report,
        provenance={"source": "frames.h5", "options": {"k": k, "tol": 1e-4}, "versions": {"emstream": "0.1.0"}},
    )
    return dataclasses.replace(model, **changes)


def save(model, location, **options):
    with claim(location, **options) as target:
        write_model(model, target)
    return location


def assert_same(found, expected, where="model"):
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name), f"{where}.{field.name}")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, where, strict=True)
    elif isinstance(expected, Mapping):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}.{key}")
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, where)
    else:
        assert type(found) is type(expected), where
        assert found == expected or (found != found and expected != expected), where


def write_rows(location, values, fields=None, layout=None, block_rows=4, attrs=None, **options):
    """`values` maps field names to whole arrays of rows; a bare matrix is written as `data`."""
    if isinstance(values, np.ndarray):
        layout = layout or Layout.plain(*values.shape)
        values, fields = {"data": values}, [Field("data", values.dtype, like_input=True)]
    with claim(location, **options) as target, open_rows(target, fields, layout, block_rows, attrs or {}) as writer:
        for start in range(0, layout.n_samples, block_rows):
            writer.write(start, {name: rows[start : start + block_rows] for name, rows in values.items()})
    return location
