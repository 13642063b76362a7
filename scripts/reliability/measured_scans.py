"""The measured scans that the scripts look at, and what each must be told. TOMORECON_TEST_DATA holds `scans`."""

import os
import sys
from pathlib import Path

_FULL_TURN = {"angles": "0:360", "endpoint": True}
_FUSE = {"beam": "cone", "source_distance": 70, "detector_distance": 112, "ray_spacing": 0.088}
_BANDUNG = {"angles": "0:240", "beam": "cone", "source_distance": 500, "detector_distance": 500}


def measured_scans() -> dict[str, tuple[Path, dict]]:
    """Return each scan's path and options, under a short name."""
    folder = Path(os.environ.get("TOMORECON_TEST_DATA", "."), "scans")
    if not folder.is_dir():
        sys.exit("Set TOMORECON_TEST_DATA to the folder that holds the measured scans in scans/.")
    scans = {
        "tooth": ("tooth/tooth.h5", {}),
        "neutron": ("neutron360/sinogram_360_neutron_image.tif", _FULL_TURN),
        "dendrite": ("dendrite/RealDataDend.mat", {}),
        "savu": ("savu-tiffs", {}),
        "nxtomo": ("nxtomo/savu_rows52-83.nx", {}),
        "haadf": ("haadf/haadf_aligned_cols112-143.mrc", {}),
        "helsinki": ("htc2022/htc2022_ta_full.mat", {}),
        "helsinki-solid": ("htc2022/htc2022_solid_disc_full.mat", {}),
        "helsinki-arc": ("htc2022/htc2022_ta_sparse_example.mat", {}),
        "pet": ("pet/phan_trans.mat", {"flat": folder / "pet/phan_blank.mat"}),
        "zeiss": ("zeiss/txrm_test_chip_tomo.txrm", {}),
        "fuse": ("fuse", _FULL_TURN | _FUSE),
        "bones": ("bandung/bones", _BANDUNG),
        "denture": ("bandung/denture", _BANDUNG),
    }
    return {name: (folder / path, options) for name, (path, options) in scans.items()}
