"""The names of the files in a run folder."""

MANIFEST = "run.json"
RESULT = "result.json"
HISTORY = "history.sqlite"
EVALUATIONS = "evaluations.sqlite"
N2 = "n2.html"
REPORT = "report.html"

MANIFEST_VERSION = 1
