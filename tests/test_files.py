import errno

import pytest

from heqcore.errors import HeqError, InputError
from heqcore.files import whole_file


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(HeqError, match="No space left"), whole_file(path) as partial:
        partial.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_missing_folders_are_made(tmp_path):
    with whole_file(tmp_path / "a" / "b.csv") as partial:
        partial.write_text("new")
    assert (tmp_path / "a" / "b.csv").read_text() == "new"


@pytest.mark.parametrize("name", ["folder.csv", "file/inside.csv"])
def test_something_in_the_way_is_bad_input(tmp_path, name):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"), whole_file(tmp_path / name):
        pytest.fail("the write should not start")
