import numpy as np
import pypulseq as pp
import pytest
from scan_files import write_pulseq
from sequences import cartesian, play

from kweave.errors import InputError
from kweave.io.pulseq import read_sequence


def samples(path):
    sequence = read_sequence(path)
    return np.concatenate([sequence.samples(event) for event in sequence.events])


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("spin", [False, True])
def test_agrees_with_pypulseq(tmp_path, old, spin):
    sequence = cartesian(tmp_path / "a.seq", echoes=2, spin=spin, old=old)
    found = samples(tmp_path / "a.seq")
    assert np.allclose(found[:, 2::-1].T, sequence.calculate_kspace()[0], atol=5e-3)
    before_refocusing = 1.5e-3 * spin
    since = play(sequence, np.ones((1, 2, 2)))[1].ravel()
    assert np.allclose(found[:, 3], since - 2 * before_refocusing)


def test_real_spirals(data):
    sequence = pp.Sequence()
    sequence.read(str(path := data / "pulseq" / "spiral_v1.4.seq"))
    assert np.allclose(samples(path)[:, 2::-1].T, sequence.calculate_kspace()[0], atol=1e-6)
    # Oversampled gradients: each of four slices has one spiral, from the centre outwards.
    radius = np.linalg.norm(samples(data / "pulseq" / "spiral_v1.5.1.seq")[:, :3], axis=1)
    radius = 0.256 * radius.reshape(4, -1)
    assert radius[:, 0].max() < 0.01 and (np.diff(radius) > -0.01).all() and radius.max() > 31


def with_extension(path, name, entry):
    """Give every block the one entry of an extension."""
    head, rest = path.read_text().partition("\n[SIGNATURE]")[0].split("[BLOCKS]\n")
    blocks, rest = rest.split("\n\n", 1)
    blocks = "\n".join(line.rstrip()[:-1] + "1" for line in blocks.splitlines())
    tables = f"[EXTENSIONS]\n1 1 1 0\n\nextension {name} 1\n1 {entry}\n"
    path.write_text(f"{head}[BLOCKS]\n{blocks}\n\n{tables}\n{rest}\n")
    return path


def test_rotations_turn_the_gradients(tmp_path):
    ky, kx = write_pulseq(path := tmp_path / "a.seq", 3).reshape(-1, 2).T
    found = samples(with_extension(path, "ROTATIONS", f"{np.cos(0.2)} 0 0 {np.sin(0.2)}"))
    assert np.allclose(found[:, 2] + 1j * found[:, 1], (kx + 1j * ky) * np.exp(0.4j), atol=1e-2)


def test_an_unknown_extension_is_named(tmp_path):
    write_pulseq(path := tmp_path / "a.seq", 3)
    with pytest.raises(InputError, match="uses the Pulseq extension WARPS"):
        read_sequence(with_extension(path, "WARPS", "1"))
