"""Features of zero or tiny weight, such as the poles under coslat. They leave no trace in the components.

One more pass regresses them on the scores, so that they can be reconstructed, filled and drawn like the others.
"""

from dataclasses import dataclass, replace

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.engine.dataset import Dataset, Tile
from emstream.engine.driver import Driver, Run
from emstream.engine.memory import Footprint
from emstream.engine.passes import Pass, side_by_side
from emstream.models.maps import score_covariance
from emstream.models.model import Model
from emstream.models.moments import divide
from emstream.models.rowwise import Encode
from emstream.preparation.regression_sums import RegressionSums, regression_footprint, regression_sums, solve
from emstream.workflows.shared.learning import Surveying
from emstream.workflows.shared.producing import Output
from emstream.workflows.shared.rowwise import block_job

_TINY_WEIGHT = 1e-8  # of the largest; below it, a feature's part in a component is smaller than the fit's error


@dataclass(frozen=True, eq=False)
class _RegressOnScores:
    encode: Encode
    columns: Array
    units: Array  # (k,) brings each score to unit variance

    def __call__(self, tile: Tile, scratch: Scratch) -> RegressionSums:
        scores = self.encode(replace(tile, weights=None), scratch)["scores"] * self.units
        own = tile.columns(self.columns, scratch, "weightless")
        return regression_sums(own, np.zeros(len(tile), np.intp), scores, scratch)


def with_weightless_features(model: Model, driver: Driver) -> Model:
    """The model with their `weightless_regression`, if it has such features and one subspace."""
    if model.feature_weight is None or model.is_mixture or model.report.approximate or not model.n_components:
        return model
    tiny = model.feature_weight <= _TINY_WEIGHT * model.feature_weight.max()
    if not len(columns := np.flatnonzero(tiny & (model.feature_variance > 0))):
        return model
    dataset = replace(driver.dataset, full_width=True)
    units = divide(1.0, np.sqrt(score_covariance(model).diagonal().clip(0)))
    request = _pass_for(model, dataset, columns, units, driver)
    run = Driver(dataset, driver.executor, driver.listener).finish(Run(Surveying(())), side_by_side([request]))
    slopes = np.full((model.n_components, model.n_features), np.nan)
    slopes[:, columns] = solve(run.state.sums[0].parts[0], n_groups=1).slopes * units[:, None]
    report = replace(model.report, passes=model.report.passes + 1)
    return replace(model, weightless_regression=slopes, report=report)


def _pass_for(model: Model, dataset: Dataset, columns: Array, units: Array, driver: Driver) -> Pass:
    job, encoding = block_job(Encode(model), dataset, Output([], dataset.source.layout), driver.executor.budget)
    assert isinstance(job.kernel, Encode)
    reading, rows = dataset.read_bytes(job.blocks.slab), job.blocks.tile
    footprint = Footprint(encoding.shared, encoding.worker - reading)
    footprint += regression_footprint(rows, len(columns), 1, model.n_components)
    return Pass(_RegressOnScores(job.kernel, columns, units), footprint, rows)
