"""Spoil random scans with everyday faults, and count how often the image is wrong in silence or the advice is bad.

    python scripts/reliability/campaign.py --first 0 --count 300
    python scripts/reliability/campaign.py --seed 17 --keep folder

A third of the runs have no fault, and the rest one or two. If TOMORECON_TEST_DATA names a folder that holds `scans`,
a sixth of the runs spoil a measured scan. The seed, with `--only` and `--held-out`, settles the scan.
"""

import argparse
import copy
import os
import tempfile
import time
import traceback
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from campaign_faults import FAULTS, POSE, Fault
from campaign_scanner import MEASURED, Scan, Simulated, measured, simulated
from campaign_verdicts import (
    CRASH,
    FALSE_ALARM,
    MISADVISED,
    NO_REMEDY,
    RIGHT,
    SILENT,
    VERDICTS,
    WARNED,
    Attempt,
    Outcome,
    Yardstick,
    judge,
    true_values,
)

import tomorecon as tr

FIXED = {"method": "fbp", "filter": "shepp-logan", "threads": 1, "quiet": True}
MEASURED_ERROR = 0.05  # A measured scan has no truth, so its own image is taken to be this far from it.
CLEANING = ("remove_stripes", "remove_zingers", "beam_hardening", "align")  # These may improve a measured scan itself.


@dataclass
class Run:
    kinds: list[str]
    verdict: str
    line: str
    covered: dict[str, bool]  # whether the truth lies within two error bars of each estimate


def draw(seed: int, table: dict[str, Fault], only: str | None) -> tuple[Scan, list[Fault]] | None:
    """Draw the faults, and then a scan that can have them. Return None if it is a measured one that is not at hand."""
    rng, faults = np.random.default_rng([seed, 0]), list(table.values())
    count = 0 if only == "sound" else 1 if only else rng.choice(3, p=[1 / 3, 5 / 12, 1 / 4])
    real, folder = count and rng.uniform() < 0.25, os.environ.get("TOMORECON_TEST_DATA")
    if real and not (folder and Path(folder, "scans").is_dir()):
        return None
    if real:
        scan = measured(str(rng.choice(MEASURED)), Path(folder, "scans"), rng)
        faults = [fault for fault in faults if fault.suits(scan)]
        real = not only or table[only] in faults
    while True:
        chosen = [table[only]] if only and count else [faults[k] for k in rng.choice(len(faults), count, False)]
        if len({fault.group for fault in chosen}) < count:
            continue
        for _ in range(300):  # A few pairs of faults suit no scan.
            scan = scan if real else simulated(rng)
            if all(fault.suits(scan) for fault in chosen):
                return scan, sorted(chosen, key=lambda fault: fault.stage)


def spoil(plan: Scan, faults: list[Fault], seed: int) -> tuple[Scan, list[str]]:
    """Return the recorded scan and the sizes of its faults. A fault has the same size alone as beside another."""
    scan = copy.deepcopy(plan)

    def apply(fault: Fault) -> str:
        size = fault.spoil(scan, np.random.default_rng([seed, *fault.name.encode()]))
        return f"{fault.name} ({size})" if size else fault.name

    sizes = [apply(fault) for fault in faults if fault.stage == POSE]
    scan.record()
    return scan, sizes + [apply(fault) for fault in faults if fault.stage != POSE]


def reconstruct(path: Path, options: dict) -> tuple[np.ndarray, dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.TomoreconWarning)
        result = tr.reconstruct(path, **FIXED | options)
    return np.reshape(result.x, (-1, *result.x.shape[-2:])), result.record


class Trial:
    """One scan with its faults, beside the same scan without them."""

    def __init__(self, plan: Scan, faults: list[Fault], seed: int, folder: Path, verbose: bool) -> None:
        self.plan, self.faults, self.seed, self.folder, self.verbose = plan, faults, seed, folder, verbose
        self.scan, self.sizes = spoil(plan, faults, seed)
        self.sound_file = (spoil(plan, [], seed)[0] if faults else self.scan).write(folder / f"{seed}-sound.h5")
        self.frees = {freedom for fault in faults for freedom in fault.frees}
        self.sound_error, self.outcomes, self.familiar = np.nan, {}, set()

    def verdict(self) -> str:
        # A scan without faults is held against a run that is told the centre, and guesses nothing.
        told = {} if self.faults else {"center": self.plan.center, "tilt": 0, "no_repair": True}
        volume, record = reconstruct(self.sound_file, self.plan.options | told)
        if self.faults:
            self.familiar = {finding["kind"] for finding in record["findings"]}
        if isinstance(self.plan, Simulated):
            # Attenuation has no one true level in a beam of several energies.
            frees = self.frees | ({"spectrum"} if self.plan.hardening else set())
            self.yardstick = Yardstick(self.plan.truth(), 1.0, self.scan, frees)
            self.sound_error = self.yardstick.error(volume, record["pixel_size"])
        else:
            self.yardstick = Yardstick(volume, record["pixel_size"], self.scan, self.frees)
            self.sound_error = MEASURED_ERROR
        singles = [self.attempt([fault]) for fault in self.faults if len(self.faults) > 1]
        return judge(self.attempt(self.faults), self.sound_error, bool(self.faults), singles)

    def attempt(self, faults: list[Fault]) -> Attempt:
        """Return a function that reconstructs the scan with these faults, once for each remedy."""
        name, written = "+".join(fault.name for fault in faults) or "sound", []

        def run(remedy: dict) -> Outcome:
            if not written:
                scan = self.scan if faults == self.faults else spoil(self.plan, faults, self.seed)[0]
                written.extend([scan.write(self.folder / f"{self.seed}-{name}.h5"), scan.options])
            key = name, str(dict(sorted(remedy.items())))
            if key not in self.outcomes:
                self.outcomes[key] = self.outcome(written[0], written[1] | remedy)
            return self.outcomes[key]

        return run

    def outcome(self, path: Path, options: dict) -> Outcome:
        self.say(f"tr.reconstruct({str(path)!r}, **{FIXED | options})")
        try:
            volume, record = reconstruct(path, options)
        except tr.InputError as refusal:
            self.say(f"  refused: {refusal}")
            return Outcome(np.inf, refused=True)
        error = self.yardstick.error(volume, record["pixel_size"])
        if not isinstance(self.plan, Simulated):
            if cleaning := {name: options[name] for name in CLEANING if name in options}:
                cleaned, its_record = reconstruct(self.sound_file, self.plan.options | cleaning)
                yardstick = Yardstick(cleaned, its_record["pixel_size"], self.scan, self.frees)
                error = min(error, yardstick.error(volume, record["pixel_size"]))
            error = float(np.hypot(error, MEASURED_ERROR))
        repairs = [guess["what"] for guess in record["guesses"] if guess["option"] == "--no-repair"]
        said = [f"  {finding['kind']} {finding['remedy']}: {finding['message']}" for finding in record["findings"]]
        self.say("\n".join([f"  error {error:.3f}, repairs {repairs}", *said]))
        new = [finding for finding in record["findings"] if finding["kind"] not in self.familiar]
        familiar = [finding for finding in record["findings"] if finding not in new]
        return Outcome(error, new, repairs, familiar=familiar, estimates=record["estimates"])

    def covered(self) -> dict[str, bool]:
        """Say for each estimate of the first run whether the truth lies within two error bars of it."""
        first = self.outcomes.get(("+".join(fault.name for fault in self.faults) or "sound", "{}"))
        if first is None or not isinstance(self.plan, Simulated):
            return {}
        truth = true_values(self.plan, self.scan)
        known = {name: entry for name, entry in first.estimates.items() if name in truth}
        return {name: abs(entry["value"] - truth[name]) <= 2 * entry["error"] for name, entry in known.items()}

    def say(self, text: str) -> None:
        if self.verbose:
            print(text, flush=True)

    def __str__(self) -> str:
        parts = [str(self.plan), " + ".join(self.sizes) or "sound"]
        if self.outcomes:
            (_, first), *later = self.outcomes.items()
            parts += [f"error {first.error:.3f}, sound {self.sound_error:.3f}" + ", refused" * first.refused]
            parts += [f"findings {[finding['kind'] for finding in first.findings]}", f"repairs {first.repairs}"]
            parts += [f"{name} with {remedy}: {outcome.error:.3f}" for (name, remedy), outcome in later]
        return " | ".join(parts)


def run(seed: int, plan: Scan, faults: list[Fault], keep: Path | None = None, verbose: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        trial, note = Trial(plan, faults, seed, keep or Path(scratch), verbose), ""
        try:
            verdict = trial.verdict()
        except Exception as error:  # Even a refusal is a crash here, for only the sound scan's is not caught earlier.
            verdict, note = CRASH, f" | {error!r}"
            trial.say(traceback.format_exc())
    kinds = [fault.name for fault in faults] or ["sound"]
    return Run(kinds, verdict, f"{seed}: {verdict.upper()} | {trial}{note}", trial.covered())


def report(runs: list[Run]) -> str:
    """Return a Markdown table, in which a run with two faults counts under both, and the headline rates."""
    rows, total = defaultdict(Counter), Counter(done.verdict for done in runs)
    for done in runs:
        for kind in done.kinds:
            rows[kind][done.verdict] += 1
    lines = ["| fault | runs | " + " | ".join(VERDICTS) + " |", "|---" * (len(VERDICTS) + 2) + "|"]
    for kind, counts in [*sorted(rows.items()), ("all runs", total)]:
        lines.append(
            f"| {kind} | {counts.total()} | " + " | ".join(str(counts[name] or "") for name in VERDICTS) + " |"
        )

    def rate(verdict: str, counts: Counter, of: str) -> str:
        return (
            f"- {verdict}: {counts[verdict]} of {counts.total()} {of} ({counts[verdict] / (counts.total() or 1):.1%})"
        )

    rates = (
        rate(SILENT, total, "runs"),
        rate(MISADVISED, total, "runs"),
        rate(FALSE_ALARM, rows["sound"], "sound scans"),
    )
    covered = defaultdict(list)
    for done in runs:
        for name, is_covered in done.covered.items():
            covered[name].append(is_covered)
    bars = [f"- {name} within two error bars: {np.mean(hits):.1%} of {len(hits)}" for name, hits in covered.items()]
    return "\n".join([*lines, "", *rates, *bars])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    parser.add_argument("--count", type=int, default=60, metavar="N", help="how many seeds to run")
    parser.add_argument("--held-out", action="store_true", help="draw from the held-out kinds of fault too")
    parser.add_argument("--only", metavar="KIND", help="give every run this one fault, or none with 'sound'")
    parser.add_argument("--seed", type=int, help="run this seed alone, and print every reconstruction's options")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the scans there, as Data Exchange files")
    args, table = parser.parse_args(), FAULTS
    if args.held_out:
        from campaign_held_out import HELD_OUT

        table = FAULTS | HELD_OUT
    if args.only not in (None, "sound", *table):
        parser.error(f"--only takes sound, {', '.join(table)}")
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    alone, runs, began = args.seed is not None, [], time.perf_counter()
    seeds = [args.seed] if alone else range(args.first, args.first + args.count)
    for seed in seeds:
        if drawn := draw(seed, table, args.only):
            runs.append(run(seed, *drawn, args.keep, alone))
            if alone or runs[-1].verdict not in (RIGHT, WARNED, NO_REMEDY):
                print(runs[-1].line, flush=True)
    if skipped := len(seeds) - len(runs):
        print(f"Skipped {skipped} of the seeds, whose measured scans need TOMORECON_TEST_DATA.", flush=True)
    if runs and not alone:
        print(f"\n{report(runs)}\n\nA run took {(time.perf_counter() - began) / len(runs):.1f} s.", flush=True)


if __name__ == "__main__":
    main()
