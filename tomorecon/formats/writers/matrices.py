"""Sparse matrix files."""

from collections.abc import Callable
from pathlib import Path

import scipy.io
from scipy import sparse

from tomorecon.errors import InputError


def _write_mat(path: Path, matrix: sparse.csr_array) -> None:
    if matrix.nnz * 12 >= 2**31:
        raise InputError(f"A .mat file cannot hold {matrix.nnz:,} entries. Write .npz instead.")
    with path.open("wb") as file:
        scipy.io.savemat(file, {"A": sparse.csc_matrix(matrix)})


def _write_mtx(path: Path, matrix: sparse.csr_array) -> None:
    with path.open("wb") as file:
        scipy.io.mmwrite(file, matrix, symmetry="general")


def _write_npz(path: Path, matrix: sparse.csr_array) -> None:
    with path.open("wb") as file:
        sparse.save_npz(file, matrix, compressed=False)


MATRIX_FORMATS: dict[str, Callable[[Path, sparse.csr_array], None]] = {
    ".npz": _write_npz,
    ".mtx": _write_mtx,
    ".mat": _write_mat,
}
