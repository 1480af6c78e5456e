"""The name of `folders/diagram.py` that a test of the backends imports."""

from rbdo_mdao.runs.folders.diagram import diagram_problem

__all__ = ["diagram_problem"]
