"""The report: one page about a run, from its evaluations and from treed GPs fitted to them."""

from mads_tgp_jax.report.page import fragment, require_html, write_page
from mads_tgp_jax.report.run import Run, run_of_journal

__all__ = ["Run", "fragment", "require_html", "run_of_journal", "write_page"]
