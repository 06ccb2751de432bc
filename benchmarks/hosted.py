"""How busy hosted policies keep the concurrency that they are allowed, and in how much memory.

python -m benchmarks.hosted
"""

import asyncio
import multiprocessing
import random
import resource
import socket
import tempfile
import time
import urllib.request

from aiohttp import web

from palm_engine.hosted.answering import Conversation, StoredAnswers, answer_all
from palm_engine.spec import Endpoint
from palm_engine.store import Store

POLICIES, PROMPTS, CONCURRENCY = 5, 1000, 16
# Quicker than a real model, which makes the client's own share larger.
SECONDS = (0.1, 0.4)


def serve(listener):
    """An endpoint that adds up the time for which it holds requests."""
    held, draw = [], random.Random(0)

    async def complete(request):
        started = time.monotonic()
        await request.read()
        await asyncio.sleep(draw.uniform(*SECONDS))
        held.append(time.monotonic() - started)
        choice = {"message": {"content": f"Answer {len(held)}. " + "word " * 250}, "finish_reason": "stop"}
        return web.json_response({"choices": [choice], "usage": {"completion_tokens": 256}})

    async def totals(request):
        return web.Response(text=f"{len(held)} {sum(held)}")

    app = web.Application()
    app.add_routes([web.post("/v1/chat/completions", complete), web.get("/totals", totals)])
    web.run_app(app, sock=listener, print=None)


def main():
    listener = socket.create_server(("127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    multiprocessing.Process(target=serve, args=(listener,), daemon=True).start()
    prompts = [Conversation([{"role": "user", "content": f"Question {n}. " + "word " * 200}]) for n in range(PROMPTS)]
    print("| Pass | Requests | Seconds | Concurrency in use | CPU seconds | Peak memory |\n|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        before = (0, 0)
        for name in ("First", "Again"):
            started, cpu = time.monotonic(), time.process_time()
            for policy in range(POLICIES):
                endpoint = Endpoint(url=f"{url}/v1", model=f"model-{policy}", concurrency=CONCURRENCY)
                kept = StoredAnswers(Store(folder), f"answers/{policy}")
                answer_all(endpoint, prompts, max_tokens=256, temperature=1, kept=kept)
            seconds, cpu = time.monotonic() - started, time.process_time() - cpu
            with urllib.request.urlopen(f"{url}/totals") as answer:
                after = tuple(map(float, answer.read().split()))
            (requests, held), before = (new - old for new, old in zip(after, before, strict=True)), after
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
            busy = held / (seconds * CONCURRENCY)
            print(f"| {name} | {requests:,.0f} | {seconds:.1f} | {busy:.1%} | {cpu:.1f} | {megabytes:.0f} MB |")


if __name__ == "__main__":
    main()
