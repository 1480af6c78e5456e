"""Table 4 of Ren and Koh (2013), their way: finite elements, the adjoint and HDD-AV.

The samples run on a Taylor model from one field solution. The paper drops the Hessian's cross
terms; the last column keeps them, and stands beside the paper's plain sampling.
"""

from _side_by_side import print_table
from team22_reliability import DESIGNS, TABLE_4

import rbdo_mdao as rb
from rbdo_magnetics import SMESFEM

# The inner coil and the currents keep the defaults, which are those of TEAM problem 22. The
# paper's scatter of 10 mm is on half of H2.
study = rb.Study(SMESFEM, name="smes-fem")
study.add_design_var("R2", lower=2.6, upper=3.4, start=3.08, scatter=rb.Normal(std=0.0153))
study.add_design_var("H2", lower=0.408, upper=2.2, start=0.478, scatter=rb.Normal(std=0.02))
study.add_design_var("D2", lower=0.1, upper=0.4, start=0.394, scatter=rb.Normal(std=0.01))
study.add_constraint("quench_margin_2", lower=0)


METHODS = {
    "FS-MCS": rb.FSMCS(confidence=0.95),
    "SS-MCS, diagonal": rb.SSMCS(confidence=0.95, hessian="diagonal"),
    "SS-MCS, full (paper: MCS)": rb.SSMCS(confidence=0.95, hessian="full"),
}
PUBLISHED = {key: (first, diagonal, mcs) for key, (first, diagonal, _, mcs) in TABLE_4.items()}


def reliability(design, method):
    radius, half_height, thickness = (size / 1000 for size in design)
    at = {"R2": radius, "H2": 2 * half_height, "D2": thickness}
    return 1 - study.assess(at=at, method=method, seed=0)["quench_margin_2"].pf


if __name__ == "__main__":
    computed = {
        number: [reliability(design, method) for method in METHODS.values()]
        for number, design in DESIGNS.items()
    }
    print_table("Ren and Koh (2013), table 4: reliability by design", METHODS, PUBLISHED, computed)
