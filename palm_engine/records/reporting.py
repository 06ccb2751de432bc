"""Turns an error into a report, and keeps reports short enough for a ledger of thousands."""

import traceback
from typing import Any, TypeVar, cast

from palm_engine.core.errors import InputError, RunError
from palm_engine.records.reports import MAX_REPORT_BYTES, Failure, Measurement, Sample, Sources

_WithText = TypeVar("_WithText", bound=Sources | Measurement | Failure)


def failure_of(error: Exception, unexpected: str = "WorkerError") -> Failure:
    """`unexpected` is the reason for an error that names none."""
    if isinstance(error, InputError):
        return fitted(Failure(reason="InvalidInput", message=str(error), permanent=True))
    if error.__cause__ or not isinstance(error, RunError):
        traceback.print_exception(error)
    if isinstance(error, RunError):
        return fitted(Failure(reason=error.reason, message=str(error)))
    reason = "OutOfMemory" if "MemoryError" in type(error).__name__ else unexpected
    return fitted(Failure(reason=reason, message=f"{type(error).__name__}: {error}"))


def fitted(report: _WithText) -> _WithText:
    """Cut a report's text, never its numbers, until it has `MAX_REPORT_BYTES` at most."""
    for length in (1000, 400, 200, 100, 50, 20, 0):
        update: dict[str, Any]
        if isinstance(report, Failure):
            update = {"message": _cut(report.message, length)}
        else:
            update = {"warnings": [_cut(warning, 3 * length) for warning in report.warnings[: length // 20]]}
        if isinstance(report, Measurement):
            update["samples"] = [
                Sample(prompt=_cut(sample.prompt, length // 2), response=_cut(sample.response, length))
                for sample in report.samples[: min(2, length)]
            ]
        shorter = report.model_copy(update=update)
        if len(shorter.model_dump_json().encode()) <= MAX_REPORT_BYTES:
            break
    return cast(_WithText, shorter)


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[:length] + "…"
