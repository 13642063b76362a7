"""The files that macOS leaves on exFAT and SMB disks."""

import tomorecon as tr


def test_they_block_neither_resume_nor_overwrite(tmp_path):
    problem = tr.simulate(size=16, views=12)
    (tmp_path / "out.partial").mkdir()
    (tmp_path / "out.partial" / "._run.json").write_bytes(b"attributes")
    tr.reconstruct(problem, tmp_path / "out", method="fbp", resume=True)
    assert not (tmp_path / "out.partial").exists()
    (tmp_path / "out" / "._slice_00000.tif").write_bytes(b"attributes")
    assert tr.reconstruct(problem, tmp_path / "out", method="fbp", overwrite=True).x.shape == (16, 16)
