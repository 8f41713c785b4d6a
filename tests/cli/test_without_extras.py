"""The command, where only the required packages are installed."""

import subprocess
import sys
from pathlib import Path

import pytest

JOURNAL = Path(__file__).parents[1] / "fixtures/journal_format_2_design.jsonl"
SCRIPT = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "pandas", "sklearn", "dask", "arviz"]))
from mads_tgp_jax.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_it_starts_and_writes_a_page_without_pictures(tmp_path):
    command = [sys.executable, "-c", SCRIPT, "report", JOURNAL, "-o", tmp_path / "r.html"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "no pictures" in done.stderr
    assert "<h2>The Pareto front</h2>" in (tmp_path / "r.html").read_text(encoding="utf-8")
