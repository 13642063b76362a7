"""The problems of a study: its [simulate] table, its [scan] table, or its list of `Problem` objects."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tomorecon.errors import InputError
from tomorecon.geometry.base import Geometry
from tomorecon.planning.records import describe_geometry
from tomorecon.projection.projector import Projector
from tomorecon.settings.study_options import ProblemSettings
from tomorecon.simulation.gallery import GALLERY
from tomorecon.simulation.phantoms import PHANTOMS
from tomorecon.simulation.problems import Problem, head_geometry
from tomorecon.studies.scan_table import Preparation, preparations
from tomorecon.studies.subjects import Subject
from tomorecon.studies.sweeps import Catalogue, combinations
from tomorecon.workflows.simulate import phantom_seed_of


@dataclass(frozen=True, eq=False)
class Case:
    """One problem of a study."""

    problem: ProblemSettings | Preparation | Problem | Subject
    cells: dict[str, Any]  # of the options that the study names, for its tables
    identity: dict[str, Any]  # the content of all that goes into it
    family: str  # the same for cases that can share a projector, and if they are simulated also their exact data
    files: tuple[Path, ...] = ()  # that a worker must see
    model: str | None = None  # the projection model that belongs to it


def simulated_cases(table: Mapping[str, Any], folder: Path, catalogue: Catalogue) -> Iterator[Case]:
    """Yield each combination of a [simulate] table."""
    digests: dict[Path, str] = {}
    for given in combinations(table):
        located = {name: _located(name, value, folder) for name, value in given.items()}
        settings = ProblemSettings.pick(located)
        parsed = settings.values()
        files = {name: value for name, value in located.items() if isinstance(value, Path) and value.is_file()}
        cells, identity = {}, {}
        for name, value in given.items():
            if path := files.get(name):
                if path not in digests:
                    digests[path] = hashlib.sha256(path.read_bytes()).hexdigest()
                cells[name] = catalogue.named(name, path, path.name)
                identity[name] = digests[path]
            else:
                value = value if name in ("phantom", "angles", "vectors") else parsed[name]
                cells[name] = catalogue.cell(name, value, ",")
                identity[name] = catalogue.content(name, value)
        family = json.dumps(identity | {"seed": phantom_seed_of(settings.content)})
        model = "line" if settings.content.preset else None
        yield Case(settings, cells, identity, family, tuple(files.values()), model)


def _located(name: str, value: Any, folder: Path) -> Any:
    """Return the absolute path of a file that an option names, and otherwise its value."""
    if name == "angles" and isinstance(value, list | tuple | range):
        return np.array(value)
    if name not in ("phantom", "angles", "vectors") or not isinstance(value, str | Path):
        return value
    if value in PHANTOMS or value in GALLERY:
        return value
    path = folder / Path(value).expanduser()
    if not path.is_file():
        path = Path(value).expanduser()
    return path.resolve() if path.is_file() else value


def scan_cases(table: Mapping[str, Any], folder: Path, catalogue: Catalogue) -> Iterator[Case]:
    """Yield each combination of a [scan] table."""
    choices = combinations(table)
    for found, given in zip(preparations(choices, folder), choices, strict=True):
        cells = {name: catalogue.cell(name, value, ",") for name, value in given.items()}
        yield Case(found, cells, {"scan": found.digest}, found.digest, found.scan.files)


def given_cases(given: Any, catalogue: Catalogue) -> Iterator[Case]:
    """Yield a case for a `Problem`, or for each in a list, or in a mapping from their names."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [given]
        given = {f"problem {number}": problem for number, problem in enumerate(listed, 1)}
    if not given or not all(isinstance(problem, Problem) for problem in given.values()):
        raise InputError("problem must be a tr.Problem, or a list or dict of them. In a file, use [simulate].")
    for name, problem in given.items():
        operator = catalogue.content("problem", _operator_content(problem.geometry))
        data = catalogue.content("problem", (problem.sinogram, problem.image))
        yield Case(problem, {"problem": str(name)}, {"problem": [operator, data]}, operator, model=model_of(problem))


def model_of(problem: Problem) -> str | None:
    """Return the model of a problem's own projector, or the line model for the paper's geometry."""
    operator = problem.geometry
    if isinstance(operator, Projector):
        return operator.model
    is_papers = isinstance(operator, Geometry) and describe_geometry(operator) == describe_geometry(head_geometry())
    return "line" if is_papers else None


def _operator_content(operator: Any) -> Any:
    """Return an operator without the flags that a sparse matrix sets as it is used."""
    if sparse.issparse(operator):
        matrix = sparse.csr_array(operator, copy=True)
        matrix.sum_duplicates()
        return matrix.shape, matrix.data, matrix.indices, matrix.indptr
    if isinstance(operator, Projector) and type(operator) is not Projector:  # it would be pickled as a plain one
        return type(operator), vars(operator)
    return operator
