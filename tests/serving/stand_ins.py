"""A stand-in for vLLM, and a router in front of it, both on a thread of the test's own process."""

import asyncio
import http.client
import json
import socket
import threading
import time
from contextlib import contextmanager

import uvloop
from aiohttp import web

from palm_engine.records.reports import QuizQuestion
from palm_engine.serving.liveness import one_token_request
from palm_engine.serving.router.lifecycle import Router, Settings
from palm_engine.serving.routes import ASLEEP_FILE, Asleep, Route, Routes

SCALED = {"kind": [1.0, 0.0], "even": [0.7, 0.7], "terse": [0.0, 1.0]}
CHAT = "/v1/chat/completions"
# As vLLM words them.
BUSY = {"message": "The engine is currently busy and cannot accept new requests.", "code": 503}
DEAD = {"message": "EngineCore encountered an issue. See stack trace (above) for the root cause.", "code": 500}
DRAINING = {"message": "cannot schedule new futures after shutdown", "code": 500}


def eventually(holds, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := holds()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return result


def client_for(url, key="unused"):
    import openai

    return openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0, timeout=120)


def make_routes(endpoints, **changes):
    policies = [
        Route(
            id=name,
            endpoint=url,
            scaled=SCALED[name],
            rewards=[10 * x for x in SCALED[name]],
            share=1 / 3,
            adapter=True,
        )
        for name, url in endpoints.items()
    ]
    fields = {
        "name": "demo",
        "objectives": ["Helpfulness", "brevity"],
        "minimized": [False, False],
        "default_preference": [0.5, 0.5],
        "profiles": {"Short": [0.1, 0.9]},
        "wait_seconds": 0.05,
    }
    return Routes(policies=policies, **{**fields, **changes})


def questions_on_a_line(text=""):
    """The helpful answer is the better one for preferences that give Helpfulness more than 5%, 10%, ..."""
    answers = (f"A helpful answer {text}", f"A brief answer {text}")
    return [
        QuizQuestion(prompt=f"Prompt {step} {text}", answers=answers, difference=[1 - step / 20, -step / 20])
        for step in range(1, 20)
    ]


class Background:
    def __init__(self):
        self.loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(30)

    def close(self):
        async def cancel_the_rest():
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self.run(cancel_the_rest())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


class StandIn:
    """Answers "I am POLICY". A test sets `behave` to a handler of its own for anything else.

    The requests with which the engine is tested go to `behave_in_tests`, and are not recorded.
    """

    def __init__(self, *policies):
        self.models = dict.fromkeys(policies, "palm/base")
        self.requests, self.peers = [], set()
        self.behave = self.behave_in_tests = self.answer
        self.port, self.tests = 0, 0
        self.counters = lambda: 'vllm:generation_tokens_total{engine="0"} 7.0\n'
        self.listing_hangs = False
        self.tls = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    async def start(self):
        app = web.Application(client_max_size=2**26)
        app.router.add_get("/v1/models", self._list)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_route("*", "/{path:.*}", self._complete)
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, ssl_context=self.tls).start()
        self.port = self._runner.addresses[0][1]

    async def stop(self):
        await self._runner.cleanup()

    async def _list(self, _):
        if self.listing_hangs:
            await asyncio.Event().wait()
        cards = [{"id": name, "parent": parent, "max_model_len": 128} for name, parent in self.models.items()]
        return web.json_response({"data": cards})

    async def _metrics(self, _):
        if self.listing_hangs:
            await asyncio.Event().wait()
        return web.Response(text=self.counters())

    async def _complete(self, request):
        if await request.read() in map(one_token_request, self.models):
            self.tests += 1
            return await self.behave_in_tests(request)
        self.requests.append((request.path, request.headers, await request.read()))
        self.peers.add(request.transport.get_extra_info("peername"))
        return await self.behave(request)

    async def answer(self, request):
        body = await request.json()
        if body["model"] not in self.models:
            return web.json_response({"error": {"message": "no such model"}}, status=404)
        if not body.get("stream"):
            return web.json_response(completion(body["model"], f"I am {body['model']}"))
        response = await open_stream(request)
        for word in ("I", " am", f" {body['model']}"):
            await response.write(event(body["model"], word))
        await response.write(b"data: [DONE]\n\n")
        return response


class Provider(StandIn):
    """A hosted model. Its list of models is open to all, and a request without messages is refused unrecorded."""

    def __init__(self, key, tls=None):
        super().__init__("acme/large")
        self.key, self.tls, self.keys_seen = key, tls, set()

    @property
    def url(self):
        return super().url.replace("http", "https") if self.tls else super().url

    async def _complete(self, request):
        self.keys_seen.add(key := request.headers.get("authorization"))
        if request.method == "GET":
            return await self._list(request)
        if key != f"Bearer {self.key}":
            return web.json_response({"error": {"message": f"Incorrect API key: {key}"}}, status=401)
        if request.path.endswith("/chat/completions") and "messages" not in await request.json():
            return web.json_response({"error": {"message": "messages is required"}}, status=400)
        self.requests.append((request.path_qs, request.headers, await request.read()))
        return await self.behave(request)


async def never(_):
    await asyncio.Event().wait()


def failing(error):
    async def fail(_):
        return web.json_response({"error": error}, status=error["code"])

    return fail


def streaming(*events):
    """Writes each by itself."""

    async def stream(request):
        response = await open_stream(request)
        for each in events:
            await response.write(each)
            await asyncio.sleep(0.002)
        return response

    return stream


def sse(document):
    name = f"event: {document['type']}\n" if "type" in document else ""
    return f"{name}data: {json.dumps(document, separators=(',', ':'))}\n\n".encode()


def completion(model, text):
    message = {"role": "assistant", "content": text}
    choice = {"index": 0, "text": text, "message": message, "delta": message, "finish_reason": "stop"}
    return {"id": "1", "created": 0, "model": model, "choices": [choice], "usage": {"completion_tokens": 3}}


def event(model, text):
    return f"data: {json.dumps(completion(model, text))}\n\n".encode()


async def open_stream(request):
    response = web.StreamResponse(headers={"content-type": "text/event-stream; charset=utf-8"})
    await response.prepare(request)
    return response


class Rig:
    """Three policies on a server each, and a router."""

    def __init__(self, background, folder):
        self.background, self.folder = background, folder
        self.servers = {name: StandIn(name) for name in SCALED}
        self._versions = 0
        for server in self.servers.values():
            background.run(server.start())

    def start(self, settings=None, routes=None, **changes):
        async def start():
            self._stop = asyncio.Event()
            self.router = Router(Settings(self.folder / "routes.json", "127.0.0.1", 0, **(settings or {})))
            await self.router.start()
            self.running = asyncio.create_task(self.router.run(self._stop))

        self.write((routes or self.routes(**changes)).model_dump_json())
        self.background.run(start())
        self.port, self.url = self.router.port, f"http://127.0.0.1:{self.router.port}"
        return self

    def ask_to_stop(self):
        self.background.loop.call_soon_threadsafe(self._stop.set)

    def routes(self, names=SCALED, **changes):
        return make_routes({name: self.servers[name].url for name in names}, **changes)

    def write(self, content):
        """As kubelet updates a ConfigMap: the file is a link through `..data`, which is swapped."""
        self._versions += 1
        version = self.folder / f"..{self._versions}"
        version.mkdir()
        (version / "routes.json").write_text(content)
        (self.folder / "..new").symlink_to(version.name)
        (self.folder / "..new").replace(self.folder / "..data")
        if self._versions == 1:
            (self.folder / "routes.json").symlink_to("..data/routes.json")

    def load(self, routes):
        self.write(routes.model_dump_json())
        eventually(lambda: self.status()["routes"] == routes.digest)

    def mark_asleep(self, *names):
        (self.folder / "..asleep").write_text(Asleep(policies=names).model_dump_json())
        (self.folder / "..asleep").replace(self.folder / ASLEEP_FILE)
        eventually(lambda: not hasattr(self, "url") or set(self.status()["asleep"]) == set(names))

    def sent(self, name):
        """The last body that this policy's server got."""
        return json.loads(self.servers[name].requests[-1][2])

    def take_down(self, name):
        self.background.run(self.servers[name].stop())

    def connection(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)

    def call(self, path, body=None, headers=None, method=None):
        """The response, with its `.content` read and, if that is JSON, its `.document`."""
        connection = self.connection()
        try:
            data = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method or ("GET" if body is None else "POST"), path, data, headers or {})
            response = connection.getresponse()
            response.content = response.read()
        finally:
            connection.close()
        if response.content and "json" in response.headers["content-type"]:
            response.document = json.loads(response.content)
        return response

    def ask(self, model, headers=None, **fields):
        return self.call(CHAT, {"model": model, "messages": [], **fields}, headers)

    def status(self):
        return self.call("/status").document

    def metric(self, name, **labels):
        from prometheus_client.parser import text_string_to_metric_families

        for family in text_string_to_metric_families(self.call("/metrics").content.decode()):
            for sample in family.samples:
                if sample.name == f"palm_router_{name}" and sample.labels == {"portfolio": "demo", **labels}:
                    return sample.value
        return None

    @contextmanager
    def socket(self):
        with socket.create_connection(("127.0.0.1", self.port), timeout=20) as connection:
            yield connection


def post(document, *headers):
    body = json.dumps(document).encode()
    lines = [f"POST {CHAT} HTTP/1.1", "host: router", f"content-length: {len(body)}", *headers, "", ""]
    return "\r\n".join(lines).encode() + body


def read_until(connection, ending=None):
    """Without an ending, until the router closes."""
    data = b""
    while ending is None or ending not in data:
        if not (more := connection.recv(65536)):
            assert ending is None, data
            break
        data += more
    return data
