"""The option by which a component or a group takes many designs at once."""

import openmdao.api as om


def declare_num_nodes(options: om.OptionsDictionary) -> None:
    options.declare("num_nodes", 1, types=int, lower=1, desc="designs evaluated at once")
