"""A run that is split over many `Optimizer`s on one journal."""

import mads_tgp_jax as mt

SQUARE = [(-2, 2)] * 2


def stepwise(journal, fun, count, reopen=True, **options):
    """Tell the last results and ask for `count` more, with a new `Optimizer` for each step."""
    options = {"bounds": SQUARE, "journal": journal} | options
    optimizer, points = mt.Optimizer(**options), []
    while True:
        for x in points:
            optimizer.tell(x, fun(x))
        if len(points := optimizer.ask(count)) == 0:
            optimizer.close()
            return optimizer.result()
        if reopen:
            optimizer.close()
            optimizer = mt.Optimizer(**options)
