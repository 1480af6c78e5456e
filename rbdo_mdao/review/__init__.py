"""Results, their saved form, tables, plots and the HTML report."""
