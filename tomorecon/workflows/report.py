"""Writing the page of --report, for a finished run or for a scan that is only looked at."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomorecon.planning.budget import Limits
from tomorecon.planning.scan_plan import ScanPlan
from tomorecon.planning.surveying import plan_scan
from tomorecon.running.files import check_output, staged
from tomorecon.settings.scan_options import ScanSettings
from tomorecon.workflows.inputs import open_input


def report_path(output: Path) -> Path:
    """Return where the report of an `output` goes."""
    return output.with_name(f"{output.stem.removesuffix('.ome')}.html")


def check_report_path(path: Path, overwrite: bool, resume: bool, inputs: Iterable[Path]) -> None:
    """Refuse a name that is taken. A run that is resumed may replace its own report."""
    from tomorecon.evidence.markup import GENERATOR

    if resume and path.is_file():
        with path.open("rb") as file:
            overwrite = overwrite or GENERATOR.encode() in file.read(1024)
    check_output(path, overwrite, inputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReportJob:
    """What the user gave, from which the report tries the remedies and writes the command."""

    source: Any
    geometry: Any
    options: Mapping[str, Any]  # all that shape the result
    output: str
    limits: Limits

    def write(self, path: Path, record: Mapping[str, Any], plan: ScanPlan, volume: Any = None) -> None:
        """Write the page. Without a `volume`, its planes are reconstructed by FBP."""
        # Matplotlib is slow to import, and most runs write no report.
        from tomorecon.evidence.command import command_line
        from tomorecon.evidence.planes import planes_by_fbp, planes_of_volume
        from tomorecon.evidence.report import Evidence, report_page

        if volume is None:
            planes = planes_by_fbp(plan, self.limits)
        else:
            planes = planes_of_volume(plan, volume, record.get("window"))
        command, lacking = command_line(self.source, self.output, self.options)
        evidence = Evidence(
            record=record,
            plan=plan,
            planes=planes,
            is_preview=volume is None,
            limits=self.limits,
            plan_with=self._plan_with,
            command=command,
            lacking=lacking if self.geometry is None else [*lacking, "geometry"],
        )
        page = report_page(evidence)
        with staged(path.parent, path.name) as scratch:
            (scratch / path.name).write_text(page, encoding="utf-8", errors="replace")

    def _plan_with(self, remedy: Mapping[str, Any]) -> ScanPlan:
        settings = ScanSettings.pick({**self.options, **remedy})
        return plan_scan(open_input(self.source, self.geometry, settings), settings, self.limits.threads)
