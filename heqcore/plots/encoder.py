"""Frames to a movie file, through ffmpeg."""

import contextlib
import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

import imageio_ffmpeg
import numpy as np

from heqcore.files import NO_SPACE

ENCODINGS = {
    # A GIF has 256 colours, which are chosen from all its frames.
    ".gif": ["-filter_complex", "split[all][frames];[all]palettegen[colours];[frames][colours]paletteuse"],
    # Most players need this pixel format, and it needs even sides.
    ".mp4": ["-vcodec", "h264", "-pix_fmt", "yuv420p", "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"],
}


def encode(frames: Iterable[np.ndarray], size: tuple[int, int], fps: int, path: Path) -> None:
    """Write RGBA frames of ``size``, which is width and height. A failure is an OSError with its cause."""
    source = ["-f", "rawvideo", "-pix_fmt", "rgba", "-s", "{}x{}".format(*size), "-framerate", str(fps)]
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-loglevel", "error", *source, "-i", "pipe:"]
    ffmpeg = subprocess.Popen(
        [*command, *ENCODINGS[path.suffix], "-y", str(path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        restore_signals=False,  # Or else a limit on the size of files would kill it without a word.
    )
    assert ffmpeg.stdin
    try:
        with contextlib.suppress(BrokenPipeError):  # It has ended, and says why.
            for frame in frames:
                ffmpeg.stdin.write(frame.tobytes())
        complaint = ffmpeg.communicate()[1].decode(errors="replace").strip()
    except BaseException:
        ffmpeg.kill()
        ffmpeg.communicate()
        raise
    # Its status need not show a failure to write the end of the file, so its words are read first.
    for number in NO_SPACE:
        if os.strerror(number) in complaint:
            raise OSError(number, os.strerror(number))
    if ffmpeg.returncode:
        raise OSError(f"ffmpeg ended with status {ffmpeg.returncode}. {complaint}")
