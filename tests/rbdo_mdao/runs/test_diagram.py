"""The N2 diagram shows the optimization, and keeps users' text as text."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar_feature import SellarMDA

import rbdo_mdao as rb
from rbdo_mdao.problem.resolve import resolve
from rbdo_mdao.runs.folders.diagram import diagram_problem, write_diagram
from tests.support import browser
from tests.support.design_questions import QUESTIONS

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
    model = resolve(study._definition)
    write_diagram(model, rb.PMA(), Path("ours.html"))
    om.n2(diagram_problem(model, rb.PMA()), "plain.html", show_browser=False)
    assert "markup" in hovered(Path("plain.html"), tmp_path).problems
    seen = hovered(Path("ours.html"), tmp_path)
    assert seen.problems == []
    assert MARKUP in seen.text.replace("\N{WORD JOINER}", "")


def sellar():
    study = rb.Study(SellarMDA)
    study.add_design_var("z", 0, 10, indices=[0], scatter=rb.Normal(std=0.1))
    study.add_design_var("x", 0, 10)
    study.add_random_param("z", rb.Normal(mean=1, std=0.1), indices=[1])
    study.add_objective("obj")
    study.add_constraint("con1", upper=0, pf=0.01)
    study.add_constraint("con2", upper=0)
    return study


def with_its_own_source():
    def model():
        group = om.Group()
        group.add_subsystem("given", om.IndepVarComp("a", np.ones((2, 2)), units="m"))
        group.add_subsystem("sum", om.ExecComp("y = sum(b)", b={"shape": (2, 2), "units": "mm"}))
        group.connect("given.a", "sum.b")
        return group

    study = rb.Study(model)
    study.add_design_var("given.a", 0, 200, units="cm", scatter=rb.Normal(std=0.1))
    study.add_objective("sum.y")
    study.add_constraint("sum.y", lower=0, pf=0.01)
    return study


MARKS = {
    "sellar": (
        sellar,
        "design.z design.x | SellarMDA.obj | reliability.con1_margin SellarMDA.con2",
    ),
    "source": (with_its_own_source, "model.given.a | model.sum.y | reliability.sum:y_margin"),
    "system": (
        QUESTIONS["clutch"].study,
        "design.std_hub design.std_roller design.std_cage | objective.with_costs | "
        "reliability.any_pf",
    ),
    "statistic": (
        QUESTIONS["quantile-of-cost"].study,
        "design.size | objective.statistic | reliability.g_margin",
    ),
}


@pytest.mark.parametrize("name", MARKS)
def test_the_design_variables_objective_and_constraints_are_marked(name):
    build, expected = MARKS[name]
    group = diagram_problem(build()._model, rb.Auto()).model
    marked = group.get_design_vars(), group.get_objectives(), group.get_constraints()
    assert " | ".join(map(" ".join, marked)) == expected


def test_the_physics_feeds_the_reliability_component():
    group = diagram_problem(sellar()._model, rb.RIA()).model
    assert group.get_source("reliability.SellarMDA:con1") == "SellarMDA.con_cmp1.con1"
    assert group.get_source("reliability.z") == group.get_source("SellarMDA.z") == "design.z"


@pytest.mark.slow
@browser.needed
def test_the_page_opens_with_its_marks_shown(tmp_path):
    write_diagram(sellar()._model, rb.PMA(), page := Path("n2.html"))
    tell = """<script>setTimeout(() => document.body.append(
      ...[...document.querySelectorAll(".opt-vars")].map(node => `marked:${node.id} `)), 1000);
    </script>"""
    page.write_text(page.read_text("utf-8") + tell, "utf-8")
    seen = browser.visit(page, tmp_path)
    assert seen.problems == []
    assert {"marked:design_x", "marked:reliability_con1_margin"} <= set(seen.text.split())
