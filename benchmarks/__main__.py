"""Time spcore beside its peers. With no option, run the quick cases."""

import argparse
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness import report
from benchmarks.harness.cases import Case, discover
from benchmarks.harness.runner import Row, Runner
from benchmarks.harness.worker import ROOT


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--full", action="store_true", help="run every case")
    add("--only", nargs="+", action="extend", metavar="NAME", help="run these cases or modules")
    add("--quick", action="store_true", help="with --only, keep to the quick cases")
    add("--list", action="store_true", help="name the cases and stop")
    add("--threads", type=int, default=1, help="threads for each side (default 1)")
    add("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    add("--output", type=Path, default=ROOT / "benchmarks" / "output", help="folder for results")
    add("--resume", action="store_true", help="skip cases that already have a saved result")
    add("--report", action="store_true", help="measure nothing; render the saved results")
    add("--publish", action="store_true", help="also update docs/performance.md and its chart")
    return parser.parse_args()


def is_chosen(module: str, case: Case, options: argparse.Namespace) -> bool:
    if options.only:
        named = {case.name, module.rpartition(".")[2]}.intersection(options.only)
        return bool(named) and (case.quick or not options.quick)
    return options.full or case.quick


def render(rows: list[Row], options: argparse.Namespace) -> None:
    (options.output / "results.md").write_text(report.markdown(rows), "utf-8")
    charts = [options.output / "speed.png"]
    if options.publish:
        report.publish(rows, ROOT / "docs" / "performance.md")
        charts.append(ROOT / "docs" / "speed.png")
    for path in charts if find_spec("matplotlib") else []:
        report.chart(rows, path)


def main() -> int:
    """Return 1 if a case failed or two sides disagreed."""
    options = parse_options()
    cases, failed = [], False
    for module, found in discover():
        if isinstance(found, Exception):
            print(f"{module} did not load: {found!r}", file=sys.stderr)
            failed = True
        else:
            cases += [(module, case) for case in found]
    names = [case.name for _, case in cases]
    if repeated := {name for name in names if names.count(name) > 1}:
        sys.exit(f"More than one case is named {', '.join(repeated)}.")
    if unknown := set(options.only or []) - {*names, *(m.rpartition(".")[2] for m, _ in cases)}:
        sys.exit(f"No case or module is named {', '.join(unknown)}; see --list.")
    if options.list:
        for _, case in cases:
            print(f"{case.name:34}{'quick' if case.quick else '':7}{case.title}")
        return failed

    options.output.mkdir(parents=True, exist_ok=True)
    saved = options.output / "results.json"
    runner = Runner(options.threads, options.cpu_time)
    for module, case in [] if options.report else cases:
        earlier = report.load(saved).get(case.name) if options.resume else None
        if not is_chosen(module, case, options) or (earlier and not earlier.failed):
            continue
        print(f"{case.name}: {case.title}", flush=True)
        start = time.perf_counter()
        row = runner.run(module, case)
        print(f"    {report.one_line(row)}  [{time.perf_counter() - start:.0f} s]", flush=True)
        report.save((report.load(saved) | {row.name: row}).values(), saved)
        failed |= row.failed

    rows = report.load(saved)
    render([rows[name] for name in names if name in rows], options)
    print(f"Tables and chart are in {options.output}")
    return failed


if __name__ == "__main__":
    sys.exit(int(main()))
