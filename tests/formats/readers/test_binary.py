"""FITS, EDF and raw files, alone and in folders."""

import gzip
import pickle
import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import tomorecon as tr
from tomorecon.errors import InputError
from tomorecon.formats.load import load
from tomorecon.reporting.guesses import Suspect

FRAMES = np.random.default_rng(0).integers(1, 60000, (6, 9, 7), dtype=np.uint16)
STACK = FRAMES.transpose(1, 0, 2)
SMALL = FRAMES % 100


def warned(scan):
    return " ".join(str(guess) for guess in scan.guesses if isinstance(guess, Suspect))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_fits_keeps_type_and_row_order(tmp_path, dtype):
    frames = (SMALL.astype(int) - (50 if dtype[0] != "u" else 0)).astype(dtype)
    fits.writeto(tmp_path / "a.fits", frames)
    values = load(tmp_path / "a.fits").read()
    assert values.dtype == dtype
    np.testing.assert_array_equal(values, frames.transpose(1, 0, 2))


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_fits_scale_and_blank(tmp_path, kind):
    unit = kind(np.int16([[1, 2, -99], [-4, 5, 6]]))
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    unit.writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(load(tmp_path / "a.fits").read()[0], [[10.5, 11, np.nan], [8, 12.5, 13]])


@pytest.mark.parametrize(("method", "tile"), [("RICE_1", None), ("GZIP_2", (2, 4, 3)), ("HCOMPRESS_1", (1, 9, 7))])
def test_fits_tiles(tmp_path, method, tile):
    fits.CompImageHDU(FRAMES, compression_type=method, tile_shape=tile).writeto(tmp_path / "a.fits.fz")
    scan = load(tmp_path / "a.fits.fz")
    for rows in (slice(None), slice(1, 8, 3), slice(2, 9, 5)):
        np.testing.assert_array_equal(scan.read(rows), STACK[rows])


def test_fits_extensions(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("time", "E", array=np.arange(999))])
    images = {"SCI": FRAMES, "FLAT": FRAMES[0], "THETA": 25.0 * np.arange(6)}
    units = fits.HDUList([fits.PrimaryHDU(), table, *(fits.ImageHDU(data, name=key) for key, data in images.items())])
    units.writeto(tmp_path / "a.fits")
    scan = load(tmp_path / "a.fits")
    np.testing.assert_array_equal(scan.read(), STACK)
    np.testing.assert_array_equal(scan.read_flat(), FRAMES[0])
    assert scan.angles_deg[-1] == 125
    fits.append(tmp_path / "a.fits", SMALL)
    with pytest.raises(InputError, match=r"--dataset: sci \(6, 9, 7\), 5 \(6, 9, 7\)"):
        load(tmp_path / "a.fits")
    for dataset, frames in (("SCI", FRAMES), ("2", FRAMES), ("5", SMALL)):
        np.testing.assert_array_equal(load(tmp_path / "a.fits", dataset=dataset).read(), frames.transpose(1, 0, 2))


def test_measured_fits(scans):
    expected = [fits.getdata(path) for path in sorted(scans.glob("fits/*.fits"))]
    np.testing.assert_array_equal(load(scans / "fits").read(), np.stack(expected, axis=1))


def test_other_formats_do_not_import_astropy():
    code = "import sys, tomorecon as tr; tr.load([[1, 2], [3, 4]]); assert 'astropy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def edf(frame, dtype="<u2", name="UnsignedShort", pack=bytes, **keys):
    data = pack(frame.astype(dtype).tobytes())
    order = "HighByteFirst" if dtype[0] == ">" else "LowByteFirst"
    sizes = {f"Dim_{axis}": length for axis, length in enumerate(frame.shape[::-1], 1)}
    keys = {"ByteOrder": order, "DataType": name, **sizes, "Size": len(data), "Title": "5 µm {x}"} | keys
    text = "{\n" + "".join(f"{key} = {value} ;\n" for key, value in keys.items() if value is not None)
    return text.encode("latin-1").ljust(1022) + b"}\n" + data


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("u1", "UnsignedByte"),
        ("i2", "SignedShort"),
        ("u4", "UnsignedLong"),
        ("u8", "UnsignedLong"),
        ("i4", "Signed32"),
        ("i8", "Signed64"),
        ("u8", "Unsigned64"),
        ("u2", None),
        ("f4", "FLOAT"),
        ("f8", "DoubleValue"),
    ],
)
def test_edf_types(tmp_path, order, code, name):
    (tmp_path / "a.edf").write_bytes(b"".join(edf(frame, order + code, name) for frame in SMALL))
    values = load(tmp_path / "a.edf").read()
    assert values.dtype == code
    np.testing.assert_array_equal(values, STACK % 100)


@pytest.mark.parametrize(
    "content",
    [
        edf(FRAMES),
        edf(FRAMES, Size=None),
        edf(FRAMES, pack=lambda data: data.ljust(1024, b"\0")),
        edf(FRAMES, pack=zlib.compress, Compression="Z"),
        edf(FRAMES, pack=gzip.compress, Compression="GzipCompression"),
        edf(FRAMES - 1, DataValueOffset=1),
        b"\n{\r\nEDF_DataFormatVersion = 2.40 ;\r\nDataType = Unsigned16 ;\r\n}\n" + edf(FRAMES, DataType=None),
    ],
    ids=["cube", "no size", "padded", "zlib", "gzip", "offset", "general block"],
)
def test_edf_layouts(tmp_path, content):
    (tmp_path / "a.edf").write_bytes(content)
    scan = load(tmp_path / "a.edf")
    np.testing.assert_array_equal(scan.read(), STACK)
    assert not warned(scan)


@pytest.mark.parametrize(
    "keys",
    [
        {"DataType": None, "dtype": "<f4"},
        {"ByteOrder": None},
        {"DataType": "FloatVAX32"},
        {"Compression": "BYTE_OFFSET"},
        {"DataRasterConfiguration": 2},
    ],
)
def test_edf_that_cannot_be_read_says_why(tmp_path, keys):
    (tmp_path / "a.edf").write_bytes(edf(FRAMES, **keys))
    with pytest.raises(InputError, match=next(iter(keys)).lower()):
        load(tmp_path / "a.edf")


def test_the_esrfs_summed_dark(tmp_path):
    for number, frame in enumerate(FRAMES):
        (tmp_path / f"rock{number:04}.edf").write_bytes(edf(frame))
    (tmp_path / "darkend0000.edf").write_bytes(edf(20 * SMALL[0]))
    (tmp_path / "rock.info").write_text("TOMO_N=  6\nDARK_N=   20\n")
    np.testing.assert_allclose(load(tmp_path, input_kind="counts").read_dark(), SMALL[0])
    (tmp_path / "dark.edf").write_bytes(edf(SMALL[1]))
    np.testing.assert_array_equal(load(tmp_path, input_kind="counts").read_dark(), SMALL[1])


SAVE = {
    ".fits": fits.writeto,
    ".edf": lambda path, frame: path.write_bytes(edf(frame)),
    ".raw": lambda path, frame: frame.tofile(path),
}


@pytest.mark.parametrize("suffix", SAVE)
@pytest.mark.parametrize(
    "names",
    [
        ("tomo_{}", "ob_{}", "dc_{}"),
        ("rock{}", "refHST000{}", "darkend000{}"),
        ("rock_{}", "Open Beam/{}", "dark current/{}"),
        ("raw/rock_{}", "OB/image_{}", "DF/image_{}"),
    ],
)
def test_folders_with_flats_and_darks(tmp_path, suffix, names):
    for name, frames in zip(names, (FRAMES, FRAMES[:2], SMALL[:2]), strict=True):
        for number, frame in enumerate(frames):
            path = tmp_path / "scan" / (name.format(number) + suffix)
            path.parent.mkdir(exist_ok=True, parents=True)
            SAVE[suffix](path, frame)
    for shape in ("9,7", (6, 9, 7)) if suffix == ".raw" else [None]:
        scan = load(tmp_path / "scan", raw_shape=shape, raw_type=shape and "uint16")
        np.testing.assert_array_equal(scan.read(), STACK)
        np.testing.assert_array_equal(scan.read_flat(), FRAMES[:2].mean(axis=0))
        np.testing.assert_array_equal(scan.read_dark(), SMALL[:2].mean(axis=0))
    if suffix == ".raw":
        with pytest.raises(InputError, match=r"--raw-shape.*--raw-type"):
            load(tmp_path / "scan")


def test_tiffs_beside_their_originals(tmp_path):
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"p{number}.tif", frame)
        SAVE[".edf"](tmp_path / f"p{number}.edf", frame // 2)
    np.testing.assert_array_equal(load(tmp_path).read(), STACK)


@pytest.mark.parametrize(
    ("given", "dtype"), [("uint16", "<u2"), (">u2", ">u2"), (np.float32, "f4"), ("'>int32'", ">i4")]
)
def test_a_raw_file_with_a_header_and_flats(tmp_path, given, dtype):
    for name, frames in {"a.raw": FRAMES, "f.bin": FRAMES[:3], "d": SMALL[0]}.items():
        (tmp_path / name).write_bytes(b"II*\0 header" + frames.astype(dtype).tobytes())
    scan = load(tmp_path / "a.raw", raw_shape="11+6x9x7", raw_type=given, flat=tmp_path / "f.bin", dark=tmp_path / "d")
    np.testing.assert_array_equal(scan.read(), STACK)
    np.testing.assert_allclose(scan.read_flat(), FRAMES[:3].mean(axis=0), rtol=1e-6)
    np.testing.assert_array_equal(scan.read_dark(), SMALL[0])


@pytest.mark.parametrize(
    ("shape", "dtype", "message"),
    [
        (None, None, r"--raw-shape.*--raw-type"),
        ("6,9,7", None, "both"),
        ("5,9,7", "u2", r"126 more.*first length of 6.*126\+5,9,7"),
        ("6,9,7", "f4", "756 fewer"),
        ("99999999999,99999999999", "u2", "fewer"),
        ("6,-9,7", "u2", "Cannot read --raw-shape"),
        (378, "u2", "Cannot read --raw-shape"),
        ("6,9,7", "float", "Cannot read --raw-type"),
    ],
)
def test_a_raw_layout_must_fit(tmp_path, shape, dtype, message):
    FRAMES.tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.raw", raw_shape=shape, raw_type=dtype)


def test_a_layout_for_a_file_that_has_its_own(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    with pytest.raises(InputError, match="Leave out --raw-shape"):
        load(tmp_path / "a.npy", raw_shape="6,9,7", raw_type="u2")


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_slips_that_keep_the_size_give_a_warning(tmp_path, dtype):
    offsets = np.arange(64) - 32 - 9 * np.cos(np.linspace(0, np.pi, 90))[:, None, None] + np.zeros((8, 1))
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-0.04 * np.sqrt(np.maximum(400 - offsets**2, 0))))
    counts.astype(f">{dtype}").tofile(path := tmp_path / "a.raw")
    assert not warned(load(path, raw_shape="90,8,64", raw_type=f">{dtype}"))
    assert "byte order" in warned(load(path, raw_shape="90,8,64", raw_type=dtype, input_kind="counts"))
    assert "rows of 64" in warned(load(path, raw_shape="64,8,90", raw_type=f">{dtype}"))


@pytest.mark.parametrize(("level", "suspect"), [(60, True), (0.6, False)])
def test_large_floats_without_air_may_be_counts(tmp_path, level, suspect):
    fits.writeto(tmp_path / "a.fits", np.random.default_rng(0).normal(level, level / 20, (20, 3, 40)).astype("f4"))
    guesses = tr.load(tmp_path / "a.fits").guesses
    assert [isinstance(guess, Suspect) for guess in guesses if guess.option == "--input-kind"] == [suspect]


@pytest.mark.parametrize("suffix", [".fits", ".edf"])
@pytest.mark.parametrize("keep", [slice(0), slice(2), slice(None)], ids=["gzipped", "partly", "both"])
def test_gzipped_folders(tmp_path, suffix, keep):
    images = {f"p{k + 7}": frame for k, frame in enumerate(FRAMES)} | {"dark": SMALL[0], "flat_1": FRAMES[1]}
    for name, frame in images.items():
        SAVE[suffix](path := tmp_path / (name + suffix), frame)
        path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes()))
        if name not in list(images)[keep]:
            path.unlink()
    scan = pickle.loads(pickle.dumps(load(tmp_path)))
    np.testing.assert_array_equal(scan.read(slice(1, 8, 3)), STACK[1:8:3])
    np.testing.assert_array_equal([scan.read_dark(), scan.read_flat()], [SMALL[0], FRAMES[1]])
    assert not warned(scan)


def test_gzipped_files(tmp_path):
    fits.HDUList([fits.PrimaryHDU(FRAMES), fits.ImageHDU(SMALL[0], name="FLAT")]).writeto(tmp_path / "a.fits.gz")
    fits.CompImageHDU(FRAMES).writeto(tmp_path / "tiles.gz")
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress(b"".join(map(edf, FRAMES))))
    (tmp_path / "twice.gz").write_bytes(gzip.compress(edf(FRAMES, pack=zlib.compress, Compression="Z")))
    for path in list(tmp_path.iterdir()):
        np.testing.assert_array_equal(load(path).read(), STACK)
    for content, message in (edf(FRAMES)[:-9], "truncated"), (b"II*\0", "gunzip"):
        (tmp_path / "b.gz").write_bytes(gzip.compress(content))
        with pytest.raises(InputError, match=message):
            load(tmp_path / "b.gz")


@pytest.mark.parametrize("blocks", [1, 3])
def test_fits_with_blocks_after_the_last_image(tmp_path, blocks):
    fits.writeto(path := tmp_path / "a.fits", FRAMES)
    path.write_bytes(path.read_bytes() + b"camera settings".ljust(2880 * blocks))
    np.testing.assert_array_equal(load(path).read(), STACK)
    assert bool(warned(load(path))) == (blocks > 1)
