"""Writers for the vendors' formats, laid out as the files from their own software are."""

import json
import struct

import h5py
import numpy as np
import tifffile


def write_velox(path, frames, step=5e-11, unit="m", detectors=("BM-Ceta",), **options):
    """The frames, and beside them the Fourier transform that Velox saves if it was on display."""
    frames = frames.reshape(-1, *frames.shape[-2:])
    transform = np.zeros((1, 4, 3), [("realFloatHalfEven", "f4"), ("imagFloatHalfEven", "f4")])
    with h5py.File(path, "w") as file:
        images = [(transform, "1/m", detectors[0]), *((frames, unit, each) for each in detectors)]
        for index, (data, in_unit, detector) in enumerate(images):
            result = {"PixelSize": {"width": str(step), "height": str(step)}, "PixelUnitX": in_unit}
            fields = {"BinaryResult": result | {"Detector": detector}, "Optics": {"AccelerationVoltage": "200000"}}
            column = np.frombuffer(json.dumps(fields).encode().ljust(600, b"\0"), "u1")
            group = file.create_group(f"Data/Image/{index:032x}")
            group["Metadata"] = np.repeat(column[:, None], len(data), axis=1)
            group.create_dataset("Data", data=data.transpose(1, 2, 0), chunks=(*data.shape[1:], 1), **options)


def write_ser(path, frames, step=5e-11, *, old=False, kind=0x4122, claimed_shape=None):
    """A series that was stopped before its planned end. TIA before 4.7.3 has offsets of 32 bits."""
    frames, long = frames.reshape(-1, *frames.shape[-2:]), "i" if old else "q"
    planned, (rows, columns) = len(frames) + 3, claimed_shape or frames.shape[1:]
    axis = struct.pack("<iddii6si", planned, 0, 1, 0, 6, b"Number", 0)
    layout = struct.Struct(f"<3h4i{long}i")
    table = layout.size + len(axis)
    header = layout.pack(0x4949, 0x197, 0x210 if old else 0x220, kind, 0x4152, planned, len(frames), table, 1)
    element = struct.pack("<ddiddihii", 0, step, 0, 0, step, 0, 2, columns, rows)
    elements = [element + frame[::-1].astype("<u2").tobytes() + struct.pack("<ii", 0x4152, 0) for frame in frames]
    starts = table + 2 * planned * struct.calcsize(long) + len(elements[0]) * np.arange(len(frames))
    offsets = np.pad([starts, starts + len(elements[0]) - 8], ((0, 0), (0, 3))).astype(f"<{long}")
    path.write_bytes(header + axis + offsets.tobytes() + b"".join(elements))


def write_emi(path, frames, step=5e-11):
    conditions = "<MicroscopeConditions><AcceleratingVoltage>200000</AcceleratingVoltage></MicroscopeConditions>"
    text = f"<ObjectInfo><ExperimentalConditions>{conditions}</ExperimentalConditions></ObjectInfo>"
    path.write_bytes(b"JK\0\x02" + bytes(range(256)) + text.encode() + bytes(9))
    write_ser(path.with_name(f"{path.stem}_1.ser"), frames, step)


def write_tagged_tiff(path, frames, tags):
    """With the 72 dots per inch that these programs also write."""
    tifffile.imwrite(path, frames, photometric="minisblack", metadata=None, resolution=(72, 72), extratags=tags)


def write_velox_tiff(path, frames, step=5e-11):
    text = (
        '<?xml version="1.0"?><Metadata xmlns="http://schemas.fei.com/Metadata/v1/2013/07">'
        "<Optics><AccelerationVoltage>200000</AccelerationVoltage></Optics><BinaryResult>"
        f'<PixelSize><X unit="m">{step}</X><Y unit="m">{step}</Y></PixelSize></BinaryResult></Metadata>'
    )
    write_tagged_tiff(path, frames, [(34683, "s", 0, text, True)])


def write_fei_tiff(path, frames, step=5e-11):
    text = f"[Beam]\r\nHV=200000\r\n\r\n[Scan]\r\nPixelWidth={step}\r\nPixelHeight={step}\r\n"
    write_tagged_tiff(path, frames, [(34682, "s", 0, text, True)])


def write_gatan_tiff(path, frames, step=5e-11, unit="µm"):
    units = [(code, "s", 0, unit.encode("cp1252"), True) for code in (65003, 65004)]
    write_tagged_tiff(path, frames, units + [(code, "d", 1, 1e6 * step, True) for code in (65009, 65010)])


def _write_tiff_with_block(path, frames, code, block):
    """The tag holds the place of a block of bytes, which `block` makes once that place is known."""
    write_tagged_tiff(path, frames, [(code, "I", 1, 0, True)])
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(struct.pack("<HHI", code, 4, 1)) + 8, len(content))
    path.write_bytes(content + block(len(content)))


def write_olympus_tiff(path, frames, step=5e-11):
    def block(start):
        head = struct.pack("<4s6xhhhhh6x32sh", b"SIS0", 42, 19, 15, 10, 118, b"", 1) + struct.pack(
            "<hhI", 1, 1, start + 68
        )
        return head + struct.pack("<10xhdd8xd2x34s32s", -9, 1e9 * step, 1e9 * step, 6e5, b"", b"")

    _write_tiff_with_block(path, frames, 33560, block)


def write_tvips_tiff(path, frames, step=5e-11):
    size = np.dtype(tifffile.TIFF.TVIPS_HEADER_V1).itemsize
    header = np.zeros(1, [("Version", "i4"), ("rest of version 1", f"V{size - 4}"), *tifffile.TIFF.TVIPS_HEADER_V2])
    header["Version"], header["Magic"], header["TemHighTension"] = 2, 0xAAAAAAAA, 200e3
    header["PixelSizeX"] = header["PixelSizeY"] = 1e9 * step
    _write_tiff_with_block(path, frames, 37706, lambda _: header.tobytes())


WRITERS = {
    "a.emd": write_velox,
    "a_1.ser": write_ser,
    "a.emi": write_emi,
    "velox.tif": write_velox_tiff,
    "fei.tif": write_fei_tiff,
    "gatan.tif": write_gatan_tiff,
    "olympus.tif": write_olympus_tiff,
    "tvips.tif": write_tvips_tiff,
}
