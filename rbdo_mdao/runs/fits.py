"""What a record says of its inputs, and of the measurements that they were fitted to."""

from collections.abc import Sequence
from dataclasses import replace

from rbdo_mdao.assessment.confidence import FailurePlanes, planes_of
from rbdo_mdao.assessment.measurement import Measured, meets
from rbdo_mdao.evaluation.live_model import ModelAtDesign
from rbdo_mdao.problem.design_problem import Event
from rbdo_mdao.reliability.probability import Probability
from rbdo_mdao.results.evidence import Assurance, Estimate, RandomInput
from rbdo_mdao.results.named import Named
from rbdo_mdao.runs.run import Run

# Each end of a 95% range leaves out this much.
_TAIL = 0.025
# A range that ends this many times above its target is worth a warning beside the verdict.
_NOTABLE = 2.0
_TOO_FEW = "the measurements of the fitted inputs are too few to show that the target is met."
_UNDEFINED = (
    "the model is undefined at some points, which may be far likelier than the fits have them. "
    "Give it values there"
)
_UNPLACED = (
    "the runs do not show how the fitted inputs move it, so nothing is known of its confidence"
)


def verdict_on(total: Probability, event: Event, estimate: Estimate) -> bool | None:
    allowed = estimate.assurance.allowed if estimate.assurance else event.target
    if allowed is None:
        return None
    met = meets(total, allowed)
    return None if met and event.confidence and not estimate.assurance else met


def with_fits(
    estimate: Estimate, event: Event, placed: Measured, at_design: ModelAtDesign, run: Run
) -> Estimate:
    """With what the measurements leave open. `placed` says where the declared `event` fails."""
    variables = at_design.problem.variables
    if not (variables.fitted and estimate.pf < 1) or at_design.live.evaluator.pending:
        return estimate
    confidence = event.confidence
    target = event.target
    if (planes := planes_of(at_design, placed, run.on_surrogate)) is None:
        return replace(estimate, doubt=estimate.doubt or _UNPLACED) if confidence else estimate
    if confidence and estimate.undefined:
        return replace(estimate, doubt=estimate.doubt or _UNDEFINED)
    if not planes.samples:
        if confidence and target:
            return replace(estimate, assurance=Assurance(confidence, estimate.pf, target, Named()))
        return estimate
    # Where no failure was seen, a tangent may promise more than the interval leaves room for.
    level = 0.0
    upper = estimate.interval[1] if estimate.interval else 0.0
    if estimate.pf or planes.pf(level) > upper > 0:
        level = planes.level_for(estimate.pf or upper)
    low, high = (planes.bound(level, end) for end in (_TAIL, 1 - _TAIL))
    estimate = replace(estimate, sample_range=(low, high))
    if not target:
        return estimate
    if not confidence:
        is_open = low < target < high / _NOTABLE
        return replace(estimate, warnings=(*estimate.warnings, _TOO_FEW)) if is_open else estimate
    assurance = _assurance(planes, level, estimate.pf, target, confidence, variables.names)
    return replace(estimate, assurance=assurance)


def _assurance(
    planes: FailurePlanes,
    level: float,
    pf: float,
    target: float,
    confidence: float,
    names: Sequence[str],
) -> Assurance:
    """The planes have the probability `pf` at this `level`."""
    bound = planes.bound(level, confidence)
    doubled: dict[str, float] = {}
    for sample, inputs in planes.samples.items():
        lowered = min(planes.bound(level, confidence, sample), bound)
        doubled |= {names[i]: lowered for i in inputs}
    allowed = planes.allowed(target, confidence)
    if bound > target:  # The two searches may end on different parameters, and the worse counts.
        allowed = min(allowed, pf * target / bound)
    return Assurance(confidence, bound, allowed, Named(doubled))


def inputs_at(at_design: ModelAtDesign) -> Named[RandomInput]:
    problem = at_design.problem
    variables = problem.variables
    means, stds = at_design.transform.moments.tolist()
    counts = variables.readings | {i: len(one.sample) for i, one in variables.fitted.items()}
    each = zip(variables.names, variables.distributions, problem.random, strict=True)
    return Named(
        (name, RandomInput(repr(law), problem.units[at], means[i], stds[i], counts.get(i)))
        for i, (name, law, at) in enumerate(each)
    )
