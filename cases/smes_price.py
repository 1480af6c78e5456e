"""The price of reliability: the SMES's stray field against how often its energy may be wrong."""

from _side_by_side import save_plot

import rbdo_mdao as rb
from rbdo_magnetics.smes.studies import smes

study = smes()

TARGETS = [0.4, 0.2, 0.1, 0.07, 0.06, 0.05]


def price(targets=TARGETS, out=None):
    # The model takes microseconds, so sampling it is quicker than learning a surrogate.
    return study.sweep(targets, "importance", constraints=["energy"], out=out)


if __name__ == "__main__":
    sweep = price(out=rb.new_run_folder("smes-price"))
    print(sweep)
    save_plot(rb.plot_sweep(sweep), "price", sweep.folder)
