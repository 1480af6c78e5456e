"""Resolving a definition against its model."""

from rbdo_mdao.problem.definition import Definition
from rbdo_mdao.problem.design_problem import DesignProblem


def resolve(definition: Definition) -> DesignProblem:
    return DesignProblem(definition)
