"""Users' text stays text in the N2 diagram."""

from pathlib import Path

import openmdao.api as om
import pytest

import rbdo_mdao as rb
from rbdo_mdao.evaluation.model import UncertainModel
from rbdo_mdao.runs.diagram import diagram_problem, write_diagram
from tests.support import browser

MARKUP = "<svg/onload=console.error('ran')><b>bold</b>&lt"
# Points at every node with its details shown, and reports each element that a name has made.
HOVER = """<script>
addEventListener("load", () => setTimeout(() => {
  document.querySelector("#info-button").dispatchEvent(new MouseEvent("click", {bubbles: true}));
  let shown = "";
  for (const node of document.querySelectorAll("#tree g, g.n2cell")) {
    node.dispatchEvent(new MouseEvent("mouseover"));
    if (document.querySelector("[onload*=ran]")) console.error("markup");
    for (const cell of document.querySelectorAll("td")) shown += cell.textContent + " ";
    node.dispatchEvent(new MouseEvent("mouseleave"));
  }
  document.body.append(shown);
}, 700));
</script>"""


class Described(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("note", default=MARKUP)

    def setup(self):
        self.add_input("x", desc=MARKUP)
        self.add_output("y", desc=MARKUP)

    def compute(self, inputs, outputs):
        outputs["y"] = inputs["x"]


def hovered(page, scratch):
    page.write_text(page.read_text("utf-8") + HOVER, "utf-8")
    return browser.visit(page, scratch)


@pytest.mark.slow
@browser.needed
def test_markup_in_names_descriptions_and_options_is_shown_and_never_run(tmp_path):
    study = rb.Study(Described)
    study.add_design_var("x", 0, 2, start=1, scatter=rb.Normal(std=0.1))
    study.add_objective("y")
    study.add_constraint("y", lower=0, beta=2, alias=MARKUP)
    model = UncertainModel(study._definition)
    write_diagram(model, rb.PMA(), Path("ours.html"))
    om.n2(diagram_problem(model, rb.PMA()), "plain.html", show_browser=False)
    assert "markup" in hovered(Path("plain.html"), tmp_path).problems
    seen = hovered(Path("ours.html"), tmp_path)
    assert seen.problems == []
    assert MARKUP in seen.text.replace("\N{WORD JOINER}", "")
