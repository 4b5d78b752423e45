"""Planning a fit without running it: to show the plan, or to find the least memory that would do."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from emstream.engine.dataset import Dataset
from emstream.engine.driver import kept_bytes
from emstream.engine.memory import Budget, TooLittleMemory, as_option
from emstream.engine.sampling import shows_gaps
from emstream.errors import InputError
from emstream.options import FitOptions, named
from emstream.solvers.planning import Plan, goes_by_rows, plan
from emstream.sources.read_costs import UNCOMPRESSED
from emstream.sources.source import Source
from emstream.workflows.shared.companions import Inputs
from emstream.workflows.shared.copies import too_tall
from emstream.workflows.shared.learning import foresee_learning, learns_by_rows
from emstream.workflows.shared.posing import pose_problem

_MUCH_THE_SAME = 1.2  # two caps within this ratio are not worth telling apart


def foreseen(inputs: Inputs, options: FitOptions, budget: Budget, threads: int) -> tuple[Plan, bool]:
    """The plan, and whether the data would first be copied into row order. Reads none of it."""
    learnt, surveys = foresee_learning(inputs)
    by_rows = learns_by_rows(inputs) or goes_by_rows(pose_problem(learnt, options, budget))
    peaks, gap_peaks = [], []
    if copies := by_rows and too_tall(inputs.dataset.source, budget):
        peaks.append(budget.baseline + budget.allowance // 2)
        inputs = replace(inputs, dataset=replace(inputs.dataset, source=_stand_in(inputs.dataset.source)))
        learnt, surveys = foresee_learning(inputs)
    budget = budget.holding(kept_bytes(inputs.dataset, budget))
    gap_sums = 0  # what gaps add to the sums, which stay for checkpoints
    for survey in surveys:
        complete, with_gaps = (each.full_footprint(survey.dataset) for each in (survey.complete, survey.with_gaps))
        blocks = len(survey.complete.blocks(survey.dataset))
        peaks.append(budget.peak(complete, budget.threads_for(complete, threads, blocks), blocks))
        gap_peaks.append(budget.peak(with_gaps, 1, blocks) + gap_sums)
        budget, gap_sums = budget.holding(complete.result), gap_sums + with_gaps.result - complete.result
    classes = 0 if inputs.classes is None else len(inputs.classes)
    made = plan(pose_problem(learnt, options, budget), learnt.dataset, budget, threads, classes)
    peak = max([made.peak_memory, *peaks])
    gap_peak = max(peak, made.peak_memory_with_gaps + gap_sums, *gap_peaks)
    return replace(made, peak_memory=peak, peak_memory_with_gaps=gap_peak), copies


def _stand_in(source: Source) -> Source:
    """A source that is planned like this one's copy in row order."""
    stand_in = copy.copy(source)
    stand_in.storage = replace(source.storage, row_chunk=1, read_cost=UNCOMPRESSED, by_feature=False)
    row_bytes = Dataset(source).row_bytes
    stand_in.read_bytes = lambda rows, columns: 2 * rows * row_bytes  # type: ignore[method-assign]
    return stand_in


@contextmanager
def refusing_once(inputs: Inputs, options: FitOptions, adjustable: bool = True, gaps: bool = False) -> Iterator[None]:
    """A refusal at any stage of a fit suggests a cap that is enough for all of them.

    It also suggests a leaner fit, if the caller's options are `adjustable` and not those of an earlier model.
    `gaps` says that the fit will have some, whatever the data holds.
    """
    try:
        yield
    except TooLittleMemory as refusal:
        budget, needed = refusal.budget, refusal.needed
        leaner = _leaner(options) if adjustable else []
        if not budget.given:
            raise budget.refusal(needed, otherwise=leaner) from None
        complete = with_gaps = _enough(inputs, options, refusal, gaps=False)
        if gaps or _may_have_gaps(inputs):
            with_gaps = _enough(inputs, options, refusal, gaps=True)
        if gaps or with_gaps <= _MUCH_THE_SAME * complete or shows_gaps(inputs.dataset, budget.cap):
            raise budget.refusal(needed, with_gaps, leaner) from None
        raise budget.refusal(needed, complete, [f"to {as_option(with_gaps)} if the data has gaps", *leaner]) from None


def _may_have_gaps(inputs: Inputs) -> bool:
    dataset = inputs.dataset
    are_filled = any(step.fills_gaps for step in (*dataset.preparation.steps, *inputs.pending))
    return not (are_filled or dataset.forbid_gaps or dataset.source.storage.sparse)


def _leaner(options: FitOptions) -> list[str]:
    smaller = f"fit with a lower {named('k')} or fewer features"
    return [smaller] if options.solver == "auto" else [smaller, f"with {named('solver', 'auto')}"]


def _enough(inputs: Inputs, options: FitOptions, refusal: TooLittleMemory, gaps: bool) -> int:
    """A plan spends more under a higher cap, so it is made again until it fits."""
    budget = refusal.budget.with_cap(refusal.budget.enough_for(refusal.needed))
    while True:
        try:
            made, _ = foreseen(inputs, options, budget, 1)
            peak = made.peak_memory_with_gaps if gaps else made.peak_memory
        except TooLittleMemory as again:
            peak = again.needed
        except InputError:  # a fit that takes fewer rows than k has no plan to foresee
            return budget.cap
        if (enough := budget.enough_for(peak)) <= budget.cap:
            return budget.cap
        budget = budget.with_cap(enough)
