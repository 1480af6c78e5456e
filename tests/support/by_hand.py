"""Stands in for someone who makes the runs of an offline study."""

import csv

import numpy as np

import rbdo_mdao as rb
from tests.support.rbdo_problems import PROBLEMS, declare, function_of


def offline_study(name):
    """One of the classic problems."""
    outputs = ["f", *(f"g{i}" for i in range(len(PROBLEMS[name].constraints)))]
    return declare(rb.Study.offline(outputs, name=name), name)


def past_runs(name, count=60, seed=0, spread=0.1):
    """Columns by name, evenly about the optimum: the parameters within three deviations, and the
    design within as many or within this share of its value."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    columns = {}
    for (key, (lower, upper, _, std)), best in zip(
        problem.design.items(), problem.optimum, strict=True
    ):
        low, high = np.clip([best * (1 - spread), best * (1 + spread)], lower, upper)
        reach = 3 * (std or 0)
        columns[key] = rng.uniform(min(low, best - reach), max(high, best + reach), count)
    for key, law in problem.parameters.items():
        columns[key] = law.mean + 3 * law.std * rng.uniform(-1, 1, count)
    return columns | function_of(problem)(**columns)


def save_columns(path, columns, form=".17g"):
    rows = zip(*([format(value, form) for value in each] for each in columns.values()), strict=True)
    write_rows(path, [dict(zip(columns, row, strict=True)) for row in rows])
    return path


def rows_in(table):
    with open(table, newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def write_rows(table, rows, delimiter=","):
    with open(table, "w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, rows[0], delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)


def write_rounded(table, rows, form=".6g"):
    write_rows(
        table,
        [{key: cell and format(float(cell), form) for key, cell in row.items()} for row in rows],
    )


def answered(table, model, setting=float):
    """The rows with their outputs, at the inputs that `setting` makes of those asked for."""
    rows = rows_in(table)
    for row in rows:
        names = {heading.split(" (")[0]: heading for heading in row}
        given = [name for name, heading in names.items() if row[heading] and name != "run"]
        inputs = {name: setting(float(row[names[name]])) for name in given}
        row |= {names[name]: value for name, value in (inputs | model(**inputs)).items()}
    return rows


def to_the_end(call, model, save=write_rows, setting=float, folder="run", most=30):
    """The last record of `call(out=)` and `call(resume=)`, and the rows of each round."""
    record = call(out=folder)
    sizes = []
    while record.pending:
        assert record.meets_targets is None and len(sizes) < most
        rows = answered(record.pending, model, setting)
        sizes.append(len(rows))
        save(record.pending, rows)
        record = call(resume=folder)
    return record, sizes


def solved_by_hand(name, folder="run", batch=10, save=write_rows, setting=float, **options):
    def call(**place):
        return offline_study(name).optimize(rb.Kriging(batch=batch), **options, **place)

    return to_the_end(call, function_of(PROBLEMS[name]), save, setting, folder, most=100)
