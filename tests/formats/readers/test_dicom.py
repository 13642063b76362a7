import json

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

import tomorecon as tr
from tomorecon.formats.scan import stated_pose

FRAMES = np.random.default_rng(0).integers(100, 4000, (6, 5, 12)).astype(np.uint16)
STACK = FRAMES.transpose(1, 0, 2)
CONE = {"DistanceSourceToDetector": 1200, "DistanceSourceToPatient": 800, "ImagerPixelSpacing": [0.6, 0.3]}


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def write(path, frames=FRAMES, syntax=uid.ExplicitVRLittleEndian, **attributes):
    dataset = item(SOPClassUID=uid.XRayAngiographicImageStorage, PatientName="Secret^Name", PatientID="Secret")
    dataset.set_pixel_data(frames, "MONOCHROME2", 12)
    dataset.update({"PixelIntensityRelationship": "LIN", "SeriesDescription": "Secret"} | attributes)
    encoders = {
        uid.JPEGLosslessSV1: lambda frame: imagecodecs.jpeg8_encode(frame, lossless=True, bitspersample=12),
        uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    }
    if syntax == uid.RLELossless:
        dataset.compress(syntax)
    elif syntax in encoders:
        dataset.PixelData = encapsulate([bytes(encoders[syntax](frame)) for frame in frames])
        dataset["PixelData"].VR = "OB"
    dataset.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ImplicitVRLittleEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.RLELossless,
        uid.JPEGLosslessSV1,
        uid.JPEGLSLossless,
    ],
)
def test_pixels_in_any_transfer_syntax(tmp_path, syntax):
    scan = tr.load(write(tmp_path / "run", syntax=syntax, **CONE))
    assert (scan.format, scan.input_kind) == ("DICOM", "counts")
    np.testing.assert_array_equal(scan.read(slice(1, 4), slice(1, None, 2)), STACK[1:4, 1::2])
    assert (scan.source_distance, scan.detector_distance, scan.ray_spacing, scan.unit) == (800, 1200, 0.3, "mm")
    assert stated_pose(scan).row_spacing == 0.6


@pytest.mark.parametrize(
    ("start", "increment"),
    [
        (150, 20),
        (150, [0, 20, 40, 60, 80, 100]),
        (150, [0, 20, 20, 20, 20, 20]),
        (0, [150, 170, -170, -150, -130, -110]),
    ],
)
def test_each_way_to_state_the_angles(tmp_path, start, increment):
    path = write(tmp_path / "a.dcm", PositionerPrimaryAngle=start, PositionerPrimaryAngleIncrement=increment)
    np.testing.assert_allclose(tr.load(path).angles_deg, np.arange(150, 251, 20))


def test_an_enhanced_file_states_each_frame(tmp_path):
    shared = item(
        XRayGeometrySequence=[item(DistanceSourceToIsocenter=700, DistanceSourceToDetector=1000)],
        FramePixelDataPropertiesSequence=[item(ImagerPixelSpacing=[1, 1], PixelIntensityRelationshipSign=-1)],
    )
    own = [item(PositionerPositionSequence=[item(PositionerPrimaryAngle=-9 * k)]) for k in range(6)]
    scan = tr.load(write(tmp_path / "a", SharedFunctionalGroupsSequence=[shared], PerFrameFunctionalGroupsSequence=own))
    assert (scan.source_distance, scan.angles_deg[-1]) == (700, -45)
    np.testing.assert_array_equal(scan.read(), 4095 - STACK)


def test_grey_values_keep_their_meaning(tmp_path):
    scan = tr.load(write(tmp_path / "a", PixelIntensityRelationship="LOG", PixelIntensityRelationshipSign=1))
    assert scan.input_kind == "line-integrals"
    np.testing.assert_array_equal(scan.read(), 4095 - STACK)
    linear = np.exp(np.arange(4096) / 400).astype("<u2")
    table = item(LUTDescriptor=[4096, 0, 16], ModalityLUTType="US")
    table.add_new("LUTData", "OW", linear.tobytes())
    scan = tr.load(write(tmp_path / "b", PixelIntensityRelationship="LOG", ModalityLUTSequence=[table]))
    assert scan.input_kind == "counts"
    np.testing.assert_array_equal(scan.read(), linear[STACK])
    scan = tr.load(write(tmp_path / "c", RescaleSlope=2, RescaleIntercept=-50))
    np.testing.assert_array_equal(scan.read(), 2.0 * STACK - 50)


def write_series(folder, number=1):
    for place, frame in enumerate(FRAMES):
        own = {"InstanceNumber": place + 1, "GantryAngle": (340 + 10 * place) % 360}
        own |= {"SeriesNumber": number, "SeriesInstanceUID": f"2.25.{number}"}
        write(folder / f"1.2.{number}.{7 * place % 11}", frame, **own)


def test_a_series_goes_by_its_instance_numbers(tmp_path):
    write_series(tmp_path / "views")
    write(tmp_path / "views" / "flat.dcm", FRAMES[0])
    for source in (tmp_path, tmp_path / "views", tmp_path / "views" / "1.2.*"):
        scan = tr.load(source)
        np.testing.assert_array_equal(scan.read(), STACK)
        np.testing.assert_allclose(scan.angles_deg, np.arange(340, 391, 10))
    np.testing.assert_array_equal(tr.load(tmp_path / "views").read_flat(), FRAMES[0])


def test_several_series_need_a_choice(tmp_path):
    write_series(tmp_path, 3)
    write_series(tmp_path, 4)
    with pytest.raises(tr.InputError, match=r"several series: number 3 \(6 files\), number 4") as refusal:
        tr.load(tmp_path)
    assert "Secret" not in str(refusal.value)
    assert tr.load(tmp_path, dataset="4").shape == STACK.shape


@pytest.mark.parametrize(
    "mark", [{"SOPClassUID": uid.CTImageStorage}, {"ImageType": ["DERIVED", "SECONDARY", "AXIAL"]}]
)
def test_finished_slices_are_refused(tmp_path, mark):
    for number, frame in enumerate(FRAMES):
        write(tmp_path / f"{number}.dcm", frame, **mark)
    with pytest.raises(tr.InputError, match="finished slices"):
        tr.load(tmp_path)


def test_a_cut_file_is_refused(tmp_path):
    path = write(tmp_path / "a.dcm")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(tr.InputError, match="truncated"):
        tr.load(path)


@pytest.mark.filterwarnings("ignore::tomorecon.errors.TomoreconWarning")
def test_nothing_of_the_patient_is_kept(tmp_path):
    path = write(tmp_path / "a.dcm", PositionerPrimaryAngle=0, PositionerPrimaryAngleIncrement=60, **CONE)
    record = tr.reconstruct(path, method="fbp").record
    assert (record["unit"], record["geometry"]["type"]) == ("mm", "ConeBeam")
    assert "Secret" not in json.dumps(record)
