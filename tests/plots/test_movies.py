import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence

from heqcore import plots
from heqcore.errors import InputError


@pytest.mark.parametrize("ndim", [1, 2])
def test_gif_has_a_frame_for_each_snapshot_that_shows_its_values(make_run, tmp_path, ndim):
    run = make_run(ndim).isel(snapshot=[0, 1, 2])
    run["phi"][1] = run.phi[0]
    plots.movie(run, tmp_path / "run.gif", fps=5)
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.info["duration"] == 200
        # Below the title, only the field can change.
        first, same, later = (
            np.array(frame.convert("L"), float)[60:] for frame in ImageSequence.Iterator(gif)
        )
    assert np.abs(later - first).mean() > 5 * np.abs(same - first).mean()


def test_mp4_of_a_diverged_run_stops_with_it(diverged, tmp_path):
    plots.movie(diverged, tmp_path / "50% of -y $HOME.mp4")
    (path,) = tmp_path.iterdir()
    about, *frames = imageio_ffmpeg.read_frames(str(path))
    assert (about["codec"], about["fps"], len(frames)) == ("h264", 10, 3)
    assert about["pix_fmt"].startswith("yuv420p")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("a.avi", {}, ".gif, .mp4"), ("a.gif", {"fps": 0}, "fps"), ("a.gif", {"field": "c"}, "no field 'c'")],
)
def test_bad_input_writes_nothing(diverged, tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        plots.movie(diverged, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
