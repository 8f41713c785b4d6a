"""The progress bar, in a log and in a notebook."""

import pytest

from mads_tgp_jax._common.progress import progress_bar


def test_a_log_gets_whole_lines(capsys):
    with progress_bar(True, total=2) as bar:
        bar.update(2)
    out, err = capsys.readouterr()
    assert (out, "\r" in err, "2/2" in err.splitlines()[-1]) == ("", False, True)


@pytest.mark.slow
@pytest.mark.parametrize("has_widgets", [True, False])
def test_a_notebook_gets_a_widget_or_text_but_nothing_in_red(has_widgets):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipywidgets")
    setup = "" if has_widgets else "import sys; sys.modules['ipywidgets'] = None\n"
    setup += "from mads_tgp_jax._common.progress import progress_bar\n"
    bars = [f"with progress_bar(True, total=2, delay={delay}) as bar: pass" for delay in (0, 60)]
    cells = [nbformat.v4.new_code_cell(source) for source in (setup + bars[0], bars[1])]
    shown, delayed = nbclient.execute(nbformat.v4.new_notebook(cells=cells)).cells
    kinds = {output.get("name", output.output_type) for output in shown.outputs}
    assert (kinds, delayed.outputs) == ({"display_data" if has_widgets else "stdout"}, [])
