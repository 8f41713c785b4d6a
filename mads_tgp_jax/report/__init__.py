"""The report: one page about a run, from its evaluations and from treed GPs fitted to them."""

from mads_tgp_jax.report.page import fragment, require_html, write_page
from mads_tgp_jax.report.run import run_of_journal, run_of_result

__all__ = ["fragment", "require_html", "run_of_journal", "run_of_result", "write_page"]
