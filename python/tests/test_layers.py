"""Packed layers and their files."""

import copy
import json
import pickle
import shutil
import sys

import numpy as np
import pytest
from support import GOLDEN, ROOT, flip_a_bit, random_layer, relative_error, resident_bytes, sealed, tensor_span

import watersic


def test_the_golden_layers_decode_to_their_weights():
    layers, dense = watersic.load(GOLDEN), GOLDEN.with_name("layers.dense.safetensors")
    assert list(layers) == ["int", "sliced", "trellis"]
    assert (layers["int"].codebook, layers["trellis"].codebook) == ("int", "trellis")
    for name, layer in layers.items():
        expected = np.frombuffer(dense.read_bytes()[tensor_span(dense, f"{name}.weight")], np.float32)
        assert relative_error(layer.dequantize(), expected.reshape(layer.out_features, layer.in_features)) < 1e-7
        assert layer.to_bytes() == GOLDEN.read_bytes()[tensor_span(GOLDEN, f"{name}.weight")]
        assert layer.bits_per_weight == pytest.approx(8 * layer.nbytes / expected.size)


def test_a_layer_survives_files_bytes_and_pickles(tmp_path):
    layer = random_layer(0, 70, 33)
    watersic.save(tmp_path / "file", {"mlp.up": layer})
    record = np.frombuffer(layer.to_bytes(), np.uint8)
    assert watersic.load(str(tmp_path / "file")) == {"mlp.up": layer}
    assert watersic.PackedLayer.from_bytes(record) == pickle.loads(pickle.dumps(layer)) == copy.deepcopy(layer) == layer
    assert layer != random_layer(1, 70, 33)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_loaded_layer_holds_no_memory_beside_its_repacked_copy(tmp_path):
    watersic.save(tmp_path / "file", {"big": random_layer(0, 16384, 4096)})
    before = resident_bytes()
    layer = watersic.load(tmp_path / "file")["big"]
    assert resident_bytes() - before < 0.15 * layer.nbytes
    repacked = watersic.CpuLayer(layer)
    assert 0.95 * layer.nbytes < repacked.resident_bytes < 1.1 * layer.nbytes
    assert resident_bytes() - before < 1.3 * layer.nbytes


@pytest.mark.parametrize("name", ["trellis.weight", "int.bias"])
def test_a_flipped_bit_is_named(tmp_path, name):
    flip_a_bit(shutil.copyfile(GOLDEN, tmp_path / "file"), name)
    with pytest.raises(ValueError, match=rf"(?=.*checksum)(?=.*`{name.removesuffix('.weight')}`)"):
        watersic.load(tmp_path / "file")


def test_unreadable_files_are_explained(tmp_path):
    with pytest.raises(OSError, match="absent"):
        watersic.load(tmp_path / "absent")
    (tmp_path / "short").write_bytes(GOLDEN.read_bytes()[:-1])
    with pytest.raises(ValueError, match="truncated"):
        watersic.load(tmp_path / "short")
    with pytest.raises(ValueError, match="not a packed file"):
        watersic.load(GOLDEN.with_name("layers.dense.safetensors"))


def test_a_newer_record_is_refused():
    body = bytearray(random_layer(0, 4, 4).to_bytes()[:-4])
    body[4] = 2
    with pytest.raises(RuntimeError, match="format version 2 is newer"):
        watersic.PackedLayer.from_bytes(sealed(body))


@pytest.mark.parametrize(("start", "stop"), [(3, 3), (5, 2), (0, 71)])
def test_a_wrong_slice_is_named(start, stop):
    with pytest.raises(ValueError, match="within the layer's 70 outputs"):
        random_layer(0, 70, 33).slice_outputs(start, stop)


def test_a_file_that_is_changed_in_place_gives_an_error(tmp_path):
    path, layer = tmp_path / "a.safetensors", random_layer(0, 64, 64)
    watersic.save(path, {"up": layer})
    whole, loaded = path.read_bytes(), watersic.load(path)["up"]
    path.write_bytes(whole)
    assert loaded == layer
    for changed in (whole[:-4] + bytes(4), b""):
        path.write_bytes(changed)
        for use in (loaded.to_bytes, loaded.dequantize, lambda: watersic.CpuLayer(loaded), lambda: loaded == layer):
            with pytest.raises(ValueError, match="overwritten or cut"):
                use()


def test_loading_and_saving_again_loses_no_dense_tensor(tmp_path):
    def dense_names(path):
        data = path.read_bytes()
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        return {name for name, entry in header.items() if entry.get("dtype", "U8") != "U8"}

    source = next((ROOT / "tests/golden/v1/model").glob("*.safetensors"))
    layers, again = watersic.load(source), tmp_path / "again.safetensors"
    watersic.save(again, layers)
    watersic.save(again, dict(list(watersic.load(again).items())[1:]))
    assert dense_names(again) == dense_names(source) != set()
    with pytest.raises(ValueError, match="would be lost"):
        watersic.save(again, {"up": random_layer(0, 64, 64)})
