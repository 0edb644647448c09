"""A small scan, and writers that save it in each format with that format's own library."""

import struct

import h5py
import ismrmrd
import numpy as np
from oracles import centred_fft

#: Overrides that leave each channel's inverse Fourier transform.
PLAIN = ("data=kspace", "coils=none", "solver=adjoint")


def coil_images(shape=(21, 26), coils=3, seed=0):
    """An asymmetric complex object, seen by smooth coils whose squares sum to 1."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")
    y, x = axes[-2:]
    blobs = sum(
        np.exp(
            -sum((a - c) ** 2 for a, c in zip(axes, rng.uniform(-0.4, 0.4, 3), strict=False)) * k
        )
        for k in (6, 12, 25)
    )
    angles = 2 * np.pi * np.arange(coils).reshape(-1, *[1] * len(shape)) / coils
    maps = np.exp((0.6 + 0.5j) * (x * np.cos(angles) + y * np.sin(angles)))
    maps /= np.linalg.norm(maps, axis=0)
    return maps * blobs * np.exp(1j * (0.7 * x - 0.4 * y))


def kspace_of(images, ndim=2):
    return centred_fft(images, ndim).astype(np.complex64)


def padded(images, shape):
    """Widen the field of view about its centre, as oversampling does."""
    old = images.shape[-len(shape) :]
    pads = [(m // 2 - n // 2, m - n - m // 2 + n // 2) for n, m in zip(old, shape, strict=True)]
    return np.pad(images, [(0, 0)] * (images.ndim - len(shape)) + pads)


def samples_of(images, cycles):
    """The explicit DFT of (coil, *image) at (..., axis) points in cycles per pixel."""
    shape = images.shape[1:]
    pixels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    waves = np.exp(-2j * np.pi * cycles @ pixels.T) / np.sqrt(len(pixels))
    return np.moveaxis(waves @ images.reshape(len(images), -1).T, -1, 0).astype(np.complex64)


def spokes(count=44, samples=53, turn=0.0):
    """(shot, readout, [ky, kx]) in cycles per pixel."""
    angles = np.pi * (np.arange(count) + turn) / count
    radii = np.linspace(-0.495, 0.495, samples)
    return radii[:, None] * np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]


def header(encoded, recon=None, trajectory="cartesian", centre=None, fov=None, extra=""):
    """ISMRMRD's XML. Shapes and `fov` (encoded, in mm) are in our order. Pixels are 2 mm."""

    def space(name, shape, lengths):
        entries = {"matrixSize": (1, *shape)[-3:], "fieldOfView_mm": (5, *lengths)[-3:]}
        body = (f"<{k}><x>{x}</x><y>{y}</y><z>{z}</z></{k}>" for k, (z, y, x) in entries.items())
        return f"<{name}>{''.join(body)}</{name}>"

    recon = recon or encoded
    limits = f"<kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1>"
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        + space("encodedSpace", encoded, fov or [2 * n for n in encoded])
        + space("reconSpace", recon, [2 * n for n in recon])
        + f"<encodingLimits>{limits * (centre is not None)}</encodingLimits>"
        + f"<trajectory>{trajectory}</trajectory>{extra}</encoding></ismrmrdHeader>"
    )


def readout(values, line=0, flags=(), trajectory=None, **fields):
    """One acquisition. `fields` are counters or entries of its header."""
    points = None if trajectory is None else np.ascontiguousarray(trajectory, np.float32)
    acquisition = ismrmrd.Acquisition.from_array(np.ascontiguousarray(values, "c8"), points)
    for name, value in {"kspace_encode_step_1": line, **fields}.items():
        setattr(acquisition.idx if hasattr(acquisition.idx, name) else acquisition, name, value)
    for flag in flags:
        acquisition.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
    return acquisition


def lines(kspace, chosen=None, **fields):
    fields = {"center_sample": kspace.shape[-1] // 2, **fields}
    chosen = range(kspace.shape[1]) if chosen is None else chosen
    return [readout(kspace[:, line], line, **fields) for line in chosen]


def write_ismrmrd(path, xml, acquisitions, group="dataset"):
    with ismrmrd.File(str(path), "a") as file:
        file[group].acquisitions = acquisitions
    if xml is not None:
        with ismrmrd.Dataset(str(path), group) as dataset:
            dataset.write_xml_header(xml)
    return path


def write_fastmri(path, kspace, crop=None):
    """`kspace` is (slice, [coil,] readout, line), and the header's x is the readout."""
    shape = kspace.shape[-2:]
    with h5py.File(path, "w") as file:
        file["kspace"] = kspace
        file["ismrmrd_header"] = header(shape[::-1], (crop or shape)[::-1])
    return path


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = np.ascontiguousarray(array.T)
            if np.iscomplexobj(array):
                values = values.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            file[name] = values
            kind = "single" if array.real.dtype == np.float32 else "double"
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def twix_block(values, line=0, flags=(), vb=False, centre_line=0, position=0.0, **counters):
    from twixtools.mdb import Mdb_local

    block = Mdb_local(values, not vb)
    block.mdh.CenterCol, block.mdh.CenterLin = values.shape[-1] // 2, centre_line
    block.mdh.SliceData.Quaternion[0], block.mdh.SliceData.SlicePos.Tra = 1, position
    for name, value in {"Lin": line, **counters}.items():
        setattr(block.mdh.Counter, name, value)
    for flag in flags:
        block.add_flag(flag)
    return block


def twix_lines(kspace, chosen=None, **fields):
    chosen = range(kspace.shape[1]) if chosen is None else chosen
    centre = kspace.shape[1] // 2
    return [twix_block(kspace[:, k], k, centre_line=centre, **fields) for k in chosen]


def twix_measurement(shape, blocks, **settings):
    """`shape` is the image's: pixels are 2 mm, and the readout is oversampled twice."""
    entries = {
        "sKSpace.lBaseResolution": shape[-1],
        "sKSpace.lPhaseEncodingLines": shape[-2],
        "sKSpace.ucTrajectory": "0x1",
        "sSliceArray.asSlice[0].dThickness": 5,
        "sSliceArray.asSlice[0].dPhaseFOV": 2 * shape[-2],
        "sSliceArray.asSlice[0].dReadoutFOV": 2 * shape[-1],
    } | {name.replace("_", "."): value for name, value in settings.items()}
    body = "".join(f"{name} = {value}\n" for name, value in entries.items())
    text = f"### ASCCONV BEGIN ###\n{body}\n### ASCCONV END ###\n".encode()
    buffer = b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    length = 10240  # a VB file is told from a later one by this length
    content = (struct.pack("<II", length, 1) + buffer).ljust(length, b"\0")
    return {"hdr_str": np.frombuffer(content, "S1"), "mdb": blocks}


def write_twix(path, *measurements):
    import twixtools

    twixtools.write_twix(list(measurements), path)
    return path


def write_twix_vb(path, measurement):
    """In the VB line, each channel of a readout has a whole header."""
    end = twix_block(np.zeros((1, 16)), flags=["ACQEND"], vb=True)
    blocks = [*measurement["mdb"], end]
    parts = (bytes(block.mdh) + channel.tobytes() for block in blocks for channel in block.data)
    path.write_bytes(measurement["hdr_str"].tobytes() + b"".join(parts))
    return path


def write_dicom(path, pixels, **tags):
    import pydicom

    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.MRImageStorage, "1.2.3"
    dataset.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False)
    for name, value in tags.items():
        setattr(dataset, name, value)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_pulseq(path, count=12, samples=16, fov=0.2):
    """Write radial spokes, and return their (shot, readout, [ky, kx]) points in 1/m."""
    import pypulseq as pp

    sequence = pp.Sequence()
    read = pp.make_trapezoid("x", flat_area=samples / fov, flat_time=samples * 1e-4)
    before = pp.make_trapezoid("x", area=-read.area / 2, duration=1e-3)
    adc = pp.make_adc(samples, dwell=1e-4, delay=read.rise_time)
    angles = np.pi * (np.arange(count) + 0.3) / count
    for angle in angles:
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-4, use="excitation"))
        sequence.add_block(*pp.rotate(before, angle=angle, axis="z"))
        sequence.add_block(*pp.rotate(read, adc, angle=angle, axis="z"))
    sequence.set_definition("FOV", [fov, fov, 0.005])
    sequence.write(str(path))
    radii = (np.arange(samples) + 0.5 - samples / 2) / fov
    return radii[:, None] * np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]


def save_in(kind, folder, images):
    """Save the scan of (coil, y, x) images in one format, and return the path."""
    from scipy.io import savemat

    shape, kspace = images.shape[1:], kspace_of(images)
    wide = kspace_of(padded(images, (shape[0], 2 * shape[1])))
    path = folder / f"scan.{kind.partition('-')[0]}"
    match kind:
        case "npy":
            np.save(path, kspace)
        case "npz":
            np.savez_compressed(path, kspace=kspace, flip=np.array(12.0))
        case "mat-5" | "mat-7":
            content = {"scan": {"data": kspace.transpose(1, 2, 0), "name": "knee"}}
            savemat(path, content, do_compression=kind == "mat-7")
        case "mat-7.3":
            write_mat73(path, data=kspace.transpose(1, 2, 0))
        case "cfl":
            path.with_suffix(".hdr").write_text(
                f"# Dimensions\n{shape[0]} {shape[1]} 1 {len(images)}\n"
            )
            path.write_bytes(kspace.transpose(0, 2, 1).tobytes())
        case "h5-plain":
            with h5py.File(path, "w") as file:
                file.create_dataset("exam/raw", data=kspace, compression="gzip")
        case "h5-fastmri":
            rows = (shape[0] // 2, shape[0] - shape[0] // 2)  # fastMRI crops from (n - m) // 2
            write_fastmri(path, kspace_of(np.pad(images, ((0, 0), rows, (0, 0))))[None], shape)
        case "h5-ismrmrd":
            write_ismrmrd(path, header(wide.shape[1:], shape, centre=shape[0] // 2), lines(wide))
        case "dat-ve":
            write_twix(path, twix_measurement(shape, twix_lines(wide)))
        case "dat-vb":
            write_twix_vb(path, twix_measurement(shape, twix_lines(wide, vb=True)))
    return path


SCAN_KINDS = [
    *("npy", "npz", "mat-5", "mat-7", "mat-7.3", "cfl"),
    *("h5-plain", "h5-fastmri", "h5-ismrmrd", "dat-ve", "dat-vb"),
]
