"""A back end that costs almost nothing, for benchmarks/router.py. Each chunk of a stream says when it was sent."""

import asyncio
import json
import random
import sys
import time

import httptools
import uvloop

POLICIES = ["kind", "even", "terse", "prompted"]
CHUNKS = 16
CHUNK_SECONDS = 0.5


def _whole(document):
    body = json.dumps(document).encode()
    return b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)


_COMMON = {"id": "chatcmpl-1", "created": 1, "model": "kind"}
_MESSAGE = {"role": "assistant", "content": "Air scatters blue light more than red. " * 12}
_MODELS = _whole({"object": "list", "data": [{"id": name, "object": "model"} for name in POLICIES]})
_ANSWER = _whole(
    {
        **_COMMON,
        "object": "chat.completion",
        "choices": [{"index": 0, "message": _MESSAGE, "finish_reason": "stop"}],
        "usage": {"prompt_tokens": 100, "completion_tokens": 100, "total_tokens": 200},
    }
)


class _Connection(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport, self.parser, self.body = transport, httptools.HttpRequestParser(self), b""

    def data_received(self, data):
        self.parser.feed_data(data)

    def on_body(self, body):
        self.body += body

    def on_message_complete(self):
        body, self.body = self.body, b""
        if not body:
            self.transport.write(_MODELS)
        elif b'"stream":true' in body or b'"stream": true' in body:
            self.transport.write(
                b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
            )
            asyncio.get_running_loop().call_later(random.random() * CHUNK_SECONDS, self.send_chunk, CHUNKS)
        else:
            self.transport.write(_ANSWER)

    def send_chunk(self, left):
        if self.transport.is_closing():
            return
        delta = {"content": f"sent@{time.monotonic_ns()};"} if left else {}
        choice = {"index": 0, "delta": delta, "finish_reason": None if left else "stop"}
        event = (
            b"data: %b\n\n" % json.dumps({**_COMMON, "object": "chat.completion.chunk", "choices": [choice]}).encode()
        )
        event += b"" if left else b"data: [DONE]\n\n"
        self.transport.write(b"%x\r\n%b\r\n%b" % (len(event), event, b"" if left else b"0\r\n\r\n"))
        if left:
            asyncio.get_running_loop().call_later(CHUNK_SECONDS, self.send_chunk, left - 1)


async def _serve(port):
    server = await asyncio.get_running_loop().create_server(_Connection, "127.0.0.1", port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1])))
