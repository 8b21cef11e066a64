"""The bars of a run and a sweep move in a real kernel that has no ipywidgets."""

import re

import nbclient
import nbformat


class Watcher(nbclient.NotebookClient):
    def process_message(self, message, cell, index):
        self.shown.setdefault(index, []).append(message["content"].get("data", {}).get("text/plain", ""))
        return super().process_message(message, cell, index)


def test_the_bars_move_and_nothing_warns(spec, tmp_path):
    cells = [
        "import sys, time; sys.modules['ipywidgets'] = None; import heqcore as heq",
        f"_ = heq.run({spec(None)!r}, callback=lambda state: time.sleep(0.3))",
        f"_ = heq.sweep({spec({'seed': [1, 2]})!r}, workers=1)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    watcher = Watcher(notebook, timeout=300)
    watcher.shown = {}
    watcher.execute(cwd=tmp_path)
    times = [float(time) for time in re.findall(r"t = (\S+) of 0.4", " ".join(watcher.shown[1]))]
    assert len(set(times)) > 2 and times == sorted(times) and times[-1] == 0.4
    counts = re.findall(r"(\d) of 2 runs", " ".join(watcher.shown[2]))
    assert (counts[0], counts[-1]) == ("0", "2")
    for cell in notebook.cells[1:]:
        assert [output.output_type for output in cell.outputs] == ["display_data"]
