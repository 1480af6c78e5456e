"""The one check of a component's analytic partials."""

import numpy as np


def assert_partials(problem, rtol=1e-6, atol=0.0, step=1e-6, step_calc="rel_element"):
    """Run `problem` and hold every partial, declared or not, to central differences.

    The error is measured against the largest partial of the same output, so that entries
    that are zero but for rounding pass. Use `step_calc="abs"` where an input is zero.
    """
    problem.run_model()
    report = problem.check_partials(
        method="fd", form="central", step=step, step_calc=step_calc, out_stream=None
    )
    assert report, "the problem has no partials to check"
    for component, pairs in report.items():
        for (output, wrt), pair in pairs.items():
            scale = max(np.abs(p["J_fd"]).max() for (of, _), p in pairs.items() if of == output)
            assert "uncovered_nz" not in pair, f"{component}: d {output} / d {wrt} is too sparse"
            np.testing.assert_allclose(
                pair.get("J_fwd", 0.0),
                pair["J_fd"],
                rtol=0,
                atol=atol + rtol * scale,
                equal_nan=False,
                err_msg=f"{component}: d {output} / d {wrt}",
            )
