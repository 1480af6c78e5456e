"""An external program as the model, on two workers that each have a folder for its files.

The program has no derivatives, prints few digits and sometimes fails. If the run is stopped,
`rbdo run cases/external_program.py --resume DIR` goes on with it.
"""

import sys
from pathlib import Path

import openmdao.api as om

import rbdo_mdao as rb

SOLVER = str(Path(__file__).absolute().with_name("external_program_solver.py"))


class Cantilever(om.ExternalCodeComp):
    def setup(self):
        self.add_input("width", units="mm")
        self.add_input("depth", units="mm")
        self.add_input("load", units="N")
        self.add_output("mass", units="kg")
        self.add_output("stress", units="MPa")
        self.options["command"] = [sys.executable, "-S", SOLVER, "beam.in", "beam.out"]
        self.options["external_input_files"] = ["beam.in"]
        self.options["external_output_files"] = ["beam.out"]
        self.options["fail_hard"] = False  # A failed run then raises AnalysisError.
        self.options["poll_delay"] = 0.002

    def compute(self, inputs, outputs):
        deck = " ".join(repr(inputs[name].item()) for name in ("width", "depth", "load"))
        try:
            Path("beam.in").write_text(deck)
            super().compute(inputs, outputs)
            outputs["mass"], outputs["stress"] = map(float, Path("beam.out").read_text().split())
        finally:
            for name in ("beam.in", "beam.out", self.stderr):
                Path(name).unlink(missing_ok=True)


study = rb.Study(Cantilever, name="cantilever")
study.add_design_var("width", lower=10, upper=60, start=40, scatter=rb.Normal(std=0.2))
study.add_design_var("depth", lower=20, upper=60, start=40)
study.add_random_param("load", rb.Normal(mean=2, std=0.3), units="kN")
study.add_objective("mass")
study.add_constraint("stress", upper=235, pf=0.01)

if __name__ == "__main__":
    print(study.optimize("pma", verify=300, workers=2, out=rb.new_run_folder("cantilever")))
