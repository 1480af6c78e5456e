"""The accuracy of the SMES by finite elements, against Biot-Savart."""

import sys
from pathlib import Path

import numpy as np
import openmdao.api as om

from rbdo_magnetics import SMES, SMESFEM
from rbdo_magnetics.smes.interface import INPUTS, OUTPUTS
from rbdo_mdao.arrays import Array

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.smes_designs import REFERENCE_DESIGNS, designs_apart

FIELDS = [name for name in OUTPUTS if name.startswith(("energy", "peak", "stray"))]


def evaluate(component: om.ExplicitComponent, designs: Array) -> Array:
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("smes", component, promotes=["*"])
    problem.setup()
    rows = []
    for design in designs:
        for name, value in zip(INPUTS, design, strict=True):
            problem[name] = value
        problem.run_model()
        rows.append([problem[name].item() for name in FIELDS])
    return np.array(rows)


def worst_errors(designs: Array, refinement: int) -> Array:
    fem = evaluate(SMESFEM(refinement=refinement), designs)
    return np.abs(fem / evaluate(SMES(), designs) - 1).max(axis=0)


def main() -> None:
    published = np.array([[design.inputs[name] for name in INPUTS] for design in REFERENCE_DESIGNS])
    columns = [worst_errors(published, k) for k in (1, 2)] + [worst_errors(designs_apart(100), 1)]
    print("Largest error      published  refinement=2     random")
    for row in zip(FIELDS, *columns, strict=True):
        print("{:17}  {:9.4%}  {:12.5%}  {:9.4%}".format(*row))


if __name__ == "__main__":
    main()
