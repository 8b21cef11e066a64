import struct

import h5py
import numpy as np
import pytest
import scipy.io

from heqcore.errors import InputError

VALUES = np.random.default_rng(1).random((12, 9))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def row(name, matlab_class, kind, values):
    flags, size = element(6, struct.pack("<II", matlab_class, 0)), struct.pack("<ii", 1, len(values))
    return element(14, flags + element(5, size) + element(1, name) + element(kind, values.tobytes()))


def with_a_string(path):
    """As MATLAB saves one: an opaque variable, and a nameless array of bytes for its content."""
    scipy.io.savemat(path, {"u": VALUES, "notes": np.array(["ab", "cd"], object)})
    words = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    reference = row(b"", 13, 6, np.ones(6, "<u4"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + words + reference)
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + opaque + saved[128:] + row(b"", 9, 2, np.ones(16, "u1")))


def version_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        contents = {"u": (VALUES.T, b"double"), "notes": (np.full((9, 12), 97, "u2"), b"char")}
        for name, (values, kind) in (contents | {"label": (np.ones((1, 6), "u4"), b"string")}).items():
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)


def test_a_sparse_matrix_is_not_passed_over_for_another(read):
    version_73("a.mat")
    with h5py.File("a.mat", "a") as file:
        file.create_group("c").attrs.update(MATLAB_class=np.bytes_(b"double"), MATLAB_sparse=12)
        file["c"].update(data=[1.0], ir=[0], jc=[0] + [1] * 9)
    with pytest.raises(InputError, match="c is of MATLAB's class sparse"):
        read("a.mat", VALUES.shape)
    with pytest.raises(InputError, match="set 'variable'"):
        read("a.mat", VALUES.shape, name="phi")


@pytest.mark.parametrize("write", [with_a_string, version_73])
def test_text_and_objects_beside_the_matrix_are_passed_over(tmp_path, make_spec, write):
    write(path := tmp_path / "start.mat")
    for choice in ({}, {"variable": "u"}):
        np.testing.assert_array_equal(
            make_spec({"initial": {"file": path, **choice}}).initial_fields()[0], VALUES
        )
    with pytest.raises(InputError, match=r"notes is of MATLAB's class (cell|char)"):
        make_spec({"initial": {"file": path, "variable": "notes"}}).check_initial()
