"""``jaxrel check``."""

import typer

from jaxrel import _diagnosis
from jaxrel._runtime.progress import progress_bar
from jaxrel.cli._output import JsonFlag, cell, print_json, print_table, print_text


def check(as_json: JsonFlag = False) -> None:
    """Verify known answers and take a few timings on your device, in about a minute."""
    about = _diagnosis.environment()
    results = []
    steps = 1 + sum(len(limits) for _, limits in _diagnosis.CHECKS.values())
    with progress_bar("checking", None) as show:
        for result in _diagnosis.run_checks():
            results.append(result)
            show(len(results) / steps)
        timings = list(_diagnosis.timings())
    failed = [r for r in results if not r.passed] + [t for t in timings if t.fault]
    if as_json:
        checks = [result._asdict() | {"passed": result.passed} for result in results]
        print_json(
            about
            | {"checks": checks, "timings": [t._asdict() for t in timings], "passed": not failed}
        )
    else:
        print_text("\n".join(f"{name}: {text}" for name, text in about.items()))
        rows = [
            (
                r.name,
                r.dtype,
                cell(r.error, 2),
                cell(r.allowed, 2),
                f"{r.seconds:.1f}",
                "ok" if r.passed else "FAILED",
            )
            for r in results
        ]
        print_table(rows, "known answer", "precision", "error", "allowed", "seconds", "result")
        speeds = [(t.name, t.dtype, cell(t.nanoseconds, 3)) for t in timings]
        print_table(speeds, "timing", "precision", "ns an evaluation, warm")
        for each in failed:
            if each.fault:
                print_text(f"\n{each.name} in {each.dtype} raised {each.fault}")
        verdict = f"{len(failed)} failed. Please paste all of this into a bug report."
        print_text(f"\n{verdict if failed else 'Every answer is right on this device.'}")
    if failed:
        raise typer.Exit(1)
