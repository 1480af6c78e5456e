"""Tables 1, 2 and 3 of Ren, Zhang and Koh, held to the published figures where those are right."""

import pytest
import sampling_accuracy as case
from pytest import approx

# Recomputed by quadrature, and for the coil with an independent Biot-Savart code.
TABLE_2 = case.TABLE_2 | {("B", 0.8): (0.732, 0.643), ("C", 0.8): (0.587, 0.500)}
SAMPLED_COIL = {"A": 0.5069, "B": 0.7642, "C": 0.756}


def test_a_row_of_table_1():
    assert case.of_cubic("B", confidence=0.6826) == approx(case.TABLE_1["B", 0.6826], abs=0.003)


def test_a_row_of_table_2():
    assert case.of_cubic("C", std=0.8) == approx(TABLE_2["C", 0.8], abs=0.003)


def test_a_row_of_table_3():
    sampled, first_order = case.of_inner_coil("B", samples=10_000)
    assert sampled == approx(SAMPLED_COIL["B"], abs=0.013)  # three standard errors
    assert first_order == approx(case.TABLE_3["B"][1], abs=0.001)


@pytest.mark.slow
def test_the_script_reproduces_the_tables(run_script):
    variables, text = run_script("sampling_accuracy", plots=1)
    for name, expected in {"table_1": case.TABLE_1, "table_2": TABLE_2}.items():
        for key, row in expected.items():
            assert variables[name][key] == approx(row, abs=0.003), key
    table_3 = variables["table_3"]
    sampled = {point: row[0] for point, row in table_3.items()}
    assert sampled == approx(SAMPLED_COIL, abs=0.005)  # three standard errors
    for point in "AB":
        assert table_3[point][1] == approx(case.TABLE_3[point][1], abs=0.001)
    assert "C 0.8759 0.75" in text
