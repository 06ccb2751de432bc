import asyncio
from types import SimpleNamespace

import pytest

from palm_engine.core.errors import InputError
from palm_engine.records.shards import Head
from palm_operator.controller.ledgers import Saved
from palm_operator.controller.listing import with_warnings
from palm_operator.controller.reconcile import ReconcileCache
from palm_operator.controller.scheduler import Controller, ResyncLimiter, WatchMonitor, back_off
from palm_operator.controller.settings import Settings
from palm_operator.kube.api import ApiError
from palm_operator.kube.objects import Key
from palm_operator.kube.snapshot import Job
from tests.operator_unit.scenes import NOW, job_for, progress_before, scene, spec_with

KEY = Key("research", "demo")
IMAGES = {"PALM_TRAINER_IMAGE": "t", "PALM_ROUTER_IMAGE": "r", "PALM_VLLM_IMAGE": "v"}


@pytest.mark.parametrize(
    ("codes", "category"), [((400, 403, 422), "Refused"), ((404, 409), "Conflict"), ((0, 401, 429, 503), "Unavailable")]
)
def test_every_failure_backs_off_up_to_a_limit(codes, category):
    assert {ApiError(code, "").category for code in codes} == {category}
    first, second, late = (back_off(category, failures) for failures in (1, 2, 10**6))
    assert 0 < 2 * first == second < late <= 60


def test_retry_after_is_obeyed():
    assert back_off("Unavailable", 1, retry_after=40) == 40


@pytest.mark.parametrize(("watch_tells", "is_dead"), [(False, True), (True, False)])
def test_a_watch_is_dead_when_listings_keep_knowing_better(watch_tells, is_dead):
    watch_monitor = WatchMonitor(patience=150)
    watch_monitor.record(KEY, 0)
    for generation in range(1, 4):
        assert watch_monitor.compare({KEY: generation}, 60 * generation) == [KEY]
        assert not watch_monitor.is_dead
        if watch_tells:
            watch_monitor.record(KEY, generation)
    watch_monitor.compare({KEY: 4}, 240)
    assert watch_monitor.is_dead == is_dead


def test_a_quiet_cluster_is_no_dead_watch():
    watch_monitor = WatchMonitor(patience=150)
    assert (watch_monitor.record(KEY, 1), watch_monitor.record(KEY, 1)) == (True, False)
    assert watch_monitor.compare({KEY: 1}, 0) == watch_monitor.compare({KEY: 1}, 10**6) == []
    assert not watch_monitor.is_dead


def test_periodic_reconciles_take_turns_and_an_event_does_not_wait():
    async def crowd():
        turns, news = ResyncLimiter(gap=3600), [asyncio.Event() for _ in range(3)]
        rests = [asyncio.create_task(turns.wait(0, event)) for event in news]
        await rests[0]
        news[2].set()
        await rests[2]
        return rests[1].done()

    assert asyncio.run(crowd()) is False


def test_every_periodic_reconcile_gets_its_turn():
    async def crowd():
        turns = ResyncLimiter(gap=0)
        return await asyncio.gather(*(turns.wait(0, asyncio.Event()) for _ in range(20)))

    assert len(asyncio.run(asyncio.wait_for(crowd(), 60))) == 20


def test_a_namespace_that_may_not_be_listed_is_left_out_and_its_return_restarts_the_operator():
    async def find(kind, namespace, **_):
        if namespace in forbidden:
            raise ApiError(403, "forbidden")
        return []

    async def run():
        settings = Settings("t", "r", "v", namespaces=("gone", "kept"), resync_seconds=0)
        controller = Controller(SimpleNamespace(settings=settings, api=SimpleNamespace(find=find)))
        resync = asyncio.create_task(controller.resync())
        await controller.has_listed.wait()
        assert (controller.served, controller.must_restart.is_set()) == (("kept",), False)
        forbidden.clear()
        await resync
        assert controller.must_restart.is_set()

    forbidden = {"gone"}
    asyncio.run(asyncio.wait_for(run(), 60))


def test_settings():
    assert Settings.read(IMAGES | {"PALM_NAMESPACES": "a, b,,a"}).namespaces == ("a", "b")
    for name, value in (("PALM_VLLM_IMAGE", ""), ("PALM_LOG_LEVEL", "loud"), ("PALM_RESYNC_SECONDS", "0")):
        with pytest.raises(InputError, match=name):
            Settings.read(IMAGES | {name: value})


@pytest.mark.parametrize(("reason", "asked_at"), [("Pulling", [0, 25]), ("FailedCreate", [0, 5, 25])])
def test_events_are_asked_for_at_every_pass_only_while_they_explain_something(reason, asked_at):
    async def find(*_, **__):
        asked.append(second)
        return [{"reason": reason, "message": "no such quota"}]

    asked, quiet_since, late = [], 0.0, Job(name="late", uid="late", created=NOW - 60)
    for second in (0, 5, 25):
        seen = scene(late, now=NOW + second)
        seen, quiet_since = asyncio.run(with_warnings(SimpleNamespace(find=find), seen, quiet_since))
        assert seen.warnings == ({"late": "no such quota"} if reason == "FailedCreate" else {})
    assert asked == asked_at


@pytest.mark.parametrize(
    ("ending", "counted", "is_due", "is_done"),
    [("Complete", True, False, True), ("Complete", True, True, False), ("Complete", False, False, False),
     ("BackoffLimitExceeded", True, False, False), ("", True, False, False)],
)  # fmt: skip
def test_the_removal_of_a_job_is_news_unless_its_success_is_saved(ending, counted, is_due, is_done):
    spec = spec_with()
    training = progress_before(spec, "train")
    job = job_for(spec, training, training.due[0], ending=ending)
    saved = Saved(Head(counted=[job.uid] * counted))
    assert ReconcileCache(saved, progress=training if is_due else progress_before(spec)).is_done_with(job) == is_done
