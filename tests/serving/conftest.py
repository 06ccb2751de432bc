import pytest

from palm_engine.serving.router import backend, lifecycle
from tests.serving.stand_ins import Background, Rig


@pytest.fixture
def idle_rig(tmp_path, monkeypatch):
    """The stand-ins run; the test starts the router."""
    monkeypatch.setattr(lifecycle, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(backend, "_DOWN_INTERVAL", 0.01)
    background = Background()
    rig = Rig(background, tmp_path)
    yield rig
    for server in rig.servers.values():
        background.run(server.stop())
    if hasattr(rig, "running"):
        background.loop.call_soon_threadsafe(rig.router._listener.close)
    background.close()


@pytest.fixture
def rig(idle_rig):
    return idle_rig.start()
