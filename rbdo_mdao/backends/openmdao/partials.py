"""Whether a model's partials can serve for an output, and the total derivatives that they give."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import accumulate
from typing import Any
from warnings import catch_warnings

import numpy as np
from openmdao.utils.om_warnings import DerivativesWarning

from rbdo_mdao.arrays import Array, Indices
from rbdo_mdao.backends.openmdao import private, self_checks
from rbdo_mdao.backends.openmdao.runner import undefined_on_failure
from rbdo_mdao.backends.openmdao.solvers import iterates, solves_linear
from rbdo_mdao.backends.openmdao.structure import Structure, lineage, owner
from rbdo_mdao.backends.openmdao.wiring import Wire, conversions, source_sizes

# A differenced component runs again for each of its inputs, unseen by the count and the budget.
# That is part of a linearization's cost only while such components are a small part of the model.
_MOST_DIFFERENCED = 0.2


def are_legible(structure: Structure) -> bool:
    """Whether the model has derivatives at all, and we can tell of which kind they are."""
    has_derivatives = private.has_derivatives(structure.problem.model)
    return has_derivatives and self_checks.passes(self_checks.kinds_of_partials)


class Partials:
    """Those of a model in which the outputs `varied` move, and the components `wanted` are read."""

    def __init__(self, structure: Structure, varied: Collection[str], wanted: list[str]) -> None:
        self._structure = structure
        self._moved = structure.moved_by(varied)
        self._differenced = structure.below(private.runs_to_linearize)
        self._linearly_solved = structure.below(solves_linear)
        # A group's own optimization problem lends its indices and units to our derivatives.
        model = structure.problem.model
        self._is_posed = model.get_design_vars() or model.get_responses()
        # Time would be the true measure, but no result may depend on the clock. So size serves.
        running = structure.needed_by(wanted) - structure.independent
        differenced = self._size(running & self._differenced)
        self._differences_are_minor = differenced <= _MOST_DIFFERENCED * self._size(running)

    def _size(self, components: set[str]) -> int:
        """The elements of their inputs and outputs."""
        variables = self._structure.inputs | self._structure.outputs
        return sum(
            meta["size"]
            for name, meta in variables.items()
            if owner(name) in components and not meta["discrete"]
        )

    def are_claimed(self, component: str) -> bool:
        """Whether any on the way to this component are declared, and are not differences."""
        return any(
            owner(name) not in self._differenced and self._declares(name, {"exact", "cs"})
            for name in self._moved & self._structure.feeding(component)
        )

    def obstacle(self, component: str) -> str:
        """Why the total derivatives of its outputs cannot serve, if so."""
        if self._is_posed:
            return "its own design variables and constraints could not be set aside"
        structure = self._structure
        path = self._moved & structure.feeding(component)
        for name in sorted(path):
            if fault := self._fault(name):
                return fault
        # A direct solver linearizes all that is below it, whether it matters or not.
        linearized = path | (self._linearly_solved & structure.needed_by([component]))
        for name in sorted(linearized & self._differenced):
            is_program = "external_input_files" in structure.components[name].options
            if is_program or not self._differences_are_minor:
                return f"the differences in {name!r} would be uncounted runs of much of the model"
        return ""

    def _fault(self, name: str) -> str:
        for group in lineage(owner(name)):
            is_solved = group in self._linearly_solved or group in self._differenced
            if iterates(self._structure.systems[group]) and not is_solved:
                which = repr(group) if group else "the top group"
                return f"{which} iterates and has no linear solver"
        # A group that approximates its totals asks its components for no partials.
        if owner(name) in self._differenced or self._declares(name, {"exact", "cs", "fd"}):
            return ""
        return f"{name!r} declares no partials"

    def _declares(self, name: str, methods: set[str]) -> bool:
        component = self._structure.components[name]
        to_inputs = self._structure.inputs.keys() & private.declared_wrt(component, methods)
        return component.matrix_free or bool(to_inputs)


class Totals:
    """The Jacobian of some wires to others in the user's units, where the model has just run."""

    def __init__(self, structure: Structure, outputs: Sequence[Wire], inputs: Sequence[Wire]):
        problem = structure.problem
        of, rows = _stacked(outputs)
        wrt, columns = _stacked(inputs)
        if self_checks.passes(self_checks.reused_totals):
            self._compute = private.reusable_totals(problem, of, wrt)
        else:
            self._compute = partial(problem.compute_totals, of, wrt, return_format="array")
        self._entries = np.ix_(rows, columns)
        self._units = np.outer(1 / conversions(outputs)[0], conversions(inputs)[0])
        # Within Newton's method a loose linear solve is harmless; in a derivative it is not.
        solvers = filter(None, (system.linear_solver for system in structure.systems.values()))
        self._lenient = [
            solver.options
            for solver in solvers
            if "err_on_non_converge" in solver.options and not solver.options["err_on_non_converge"]
        ]
        # ExecComp tries a colouring at its first linearization, and warns if that gains nothing.
        self._quiet: Any = catch_warnings(action="ignore", category=DerivativesWarning)

    def compute(self) -> Array:
        for options in self._lenient:
            options["err_on_non_converge"] = True
        try:
            with undefined_on_failure(), self._quiet:
                return self._compute()[self._entries] * self._units
        finally:
            self._quiet = nullcontext()
            for options in self._lenient:
                options["err_on_non_converge"] = False


def _stacked(wires: Sequence[Wire]) -> tuple[list[str], Indices]:
    """The sources, and the wires' places when those are laid end to end."""
    sizes = source_sizes(wires)
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    return list(sizes), np.concatenate([starts[wire.source] + wire.positions for wire in wires])
