"""An external program as the model, on two workers. Each point runs in a folder of its own.

The program has no derivatives, prints few digits and sometimes fails. If the run is stopped,
`rbdo run cases/external_program.py --resume DIR` goes on with it.
"""

import sys
from pathlib import Path

import rbdo_mdao as rb

HERE = Path(__file__).absolute().parent

study = rb.Study.from_program(
    [sys.executable, "-S", HERE / "external_program_solver.py", "beam.in", "beam.out"],
    templates={"beam.in": HERE / "external_program.in.j2"},
    outputs={"mass": ("beam.out", r"MASS\s+(\S+)"), "stress": ("beam.out", r"STRESS\s+(\S+)")},
    name="cantilever",
)
study.add_design_var("width", 10, 60, start=40, units="mm", scatter=rb.Normal(std=0.2))
study.add_design_var("depth", 20, 60, start=40, units="mm")
study.add_random_param("load", rb.Normal(mean=2, std=0.3), units="kN")
study.add_objective("mass", units="kg")
study.add_constraint("stress", upper=235, units="MPa", pf=0.01)

if __name__ == "__main__":
    print(study.optimize("pma", verify=300, workers=2, out=rb.new_run_folder("cantilever")))
