"""What docs/format.md promises to readers other than xarray, and about repeating a run."""

import json
import re
from pathlib import Path

import imagecodecs
import numpy as np

import heqcore as heq

PAGE = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")


def paragraphs_with(words):
    return [text for text in (" ".join(part.split()) for part in PAGE.split("\n\n")) if words in text]


def test_all_but_the_listed_text_needs_only_the_core_of_zarr(spec, client):
    results = {
        "run.zarr": heq.run(spec(None), "run.zarr"),
        "sweep.zarr": heq.sweep(spec({"seed": [1], "time.relaxation": [False]}), client, output="sweep.zarr"),
    }
    (promise,) = paragraphs_with("The text variables are")
    listed = re.findall(r"`(\w+)`", promise.partition("The text variables are")[2])
    for store, result in results.items():
        for name in set(result.variables) - set(listed):
            node = json.loads(Path(store, name, "zarr.json").read_text())
            assert node["data_type"] in ("float64", "int64", "bool")
            first, *rest = node["codecs"]
            assert first == {"name": "bytes", "configuration": {"endian": "little"}}
            assert [codec["name"] for codec in rest] in ([["blosc"]] if name == "phi" else [["blosc"], []])
            unpack = imagecodecs.blosc_decode if rest else bytes
            stored = b"".join(unpack(file.read_bytes()) for file in sorted(Path(store, name).glob("c*")))
            np.testing.assert_array_equal(
                np.frombuffer(stored, node["data_type"]), result[name].values.ravel()
            )


def test_equal_bits_are_promised_only_on_one_kind_of_processor():
    (promise,) = paragraphs_with("bit for bit")
    assert "kind of processor" in promise
