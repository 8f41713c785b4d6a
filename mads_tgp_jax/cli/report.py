"""`mads-tgp report`."""

import argparse
import importlib.util

from mads_tgp_jax.cli.messages import Exit, notice
from mads_tgp_jax.cli.page import page


def report(args: argparse.Namespace) -> Exit:
    """write one self-contained HTML page about a run, finished or not"""
    output = args.output or args.journal.with_suffix(".html")
    if output.exists() and output.samefile(args.journal):
        raise ValueError(f"the page would overwrite the journal {args.journal}: give --output")
    if output.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--output must end in .html, not {output.name!r}")
    can_draw = importlib.util.find_spec("matplotlib") is not None
    output.write_text(page(args.journal, args.names, can_draw), "utf-8", "backslashreplace")
    if not can_draw:
        notice("the page has no pictures: they need the `plot` extra (matplotlib)")
    print(output)
    return Exit.OK
