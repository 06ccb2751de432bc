"""Events tell what changed in a status. Only the operator that wrote the change posts them."""

from typing import NamedTuple

from palm_engine.spec.status import Status
from palm_operator.kube.objects import MANAGER, Object, Owner, timestamp

FROM_CALIBRATION = "Calibration: "


class Event(NamedTuple):
    type: str
    reason: str
    message: str


def events_between(before: Status, after: Status) -> list[Event]:
    failed = {failure.id for failure in before.failures}
    events = [
        Event("Warning", "RunFailed", f"{failure.label or failure.id}: {failure.reason}: {failure.message}")
        for failure in after.failures
        if failure.id not in failed
    ]
    earlier = {condition.type: condition for condition in before.conditions if condition.status == "True"}
    for now in after.conditions:
        was = earlier.get(now.type)
        is_new = now.status == "True" and (not was or was.reason != now.reason)
        # A second wrong edit has the reason of the first; a new selection has that of the last.
        has_more = (
            now.status == "True" and now.reason in ("InvalidSpec", "Selected") and was and was.message != now.message
        )
        if now.type == "Selected" and (is_new or has_more):
            events.append(Event("Normal", "Selected", now.message))
        elif now.type == "ReleaseHeld":
            if is_new or (now.status == "True" and was and was.message != now.message):
                events.append(
                    Event("Normal" if now.reason in ("Pinned", "Manual") else "Warning", now.type, now.message)
                )
        elif (now.type == "Stalled" or now.reason == "SurvivorCollapsed") and (is_new or has_more):
            events.append(Event("Warning", now.reason, now.message))
    served, serves = (each.releases and each.releases.serving for each in (before, after))
    if served and serves and served != serves:
        events.append(Event("Normal", "ReleaseChanged", f"Release {serves} serves in place of release {served}"))
    if not after.survivors:
        # Before a selection, the only warnings are those of the dry run and of calibration.
        new = (text for text in after.warnings if text not in before.warnings)
        events += [Event("Warning", "ServingAtRisk", text) for text in new if not text.startswith(FROM_CALIBRATION)]
    is_waiting = after.reason not in (None, after.phase) and all(event.reason != after.reason for event in events)
    if is_waiting and after.reason != before.reason:
        events.append(Event("Normal", after.reason or "", after.message))
    if after.estimate and after.estimate != before.estimate:
        events.append(Event("Normal", "Estimated", after.estimate))
    if after.phase != before.phase and after.phase in ("Preparing", "Training", "Suspended", "Deploying", "Serving"):
        events.append(Event("Normal", after.phase, after.message))
    return events


def event_manifest(owner: Owner, event: Event, instance: str, now: float) -> Object:
    return {
        "apiVersion": "v1",
        "kind": "Event",
        "metadata": {"generateName": f"{owner.name[:50]}-", "namespace": owner.namespace},
        "involvedObject": {**owner.reference(), "namespace": owner.namespace},
        "type": event.type,
        "reason": event.reason,
        "message": event.message[:1024],
        "source": {"component": MANAGER},
        "reportingComponent": MANAGER,
        "reportingInstance": instance,
        "firstTimestamp": timestamp(now),
        "lastTimestamp": timestamp(now),
        "count": 1,
    }
