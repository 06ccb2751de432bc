"""A chat endpoint that plays a script. tests/rewards/test_judge_on_vllm.py shows that a real one answers alike."""

import json
import math
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def reply(content, tokens=None, finish="stop"):
    """`tokens` are pairs of a token and the probabilities of the candidates for its place."""
    listed = tokens and [
        {
            "token": token,
            "logprob": math.log(candidates.get(token, 0.01)),
            "top_logprobs": [{"token": each, "logprob": math.log(share)} for each, share in candidates.items()],
        }
        for token, candidates in tokens
    ]
    return {"message": {"content": content}, "logprobs": listed and {"content": listed}, "finish_reason": finish}


def completion(*arguments, **options):
    return 200, json.dumps({"choices": [reply(*arguments, **options)]})


def error(status, message, **more):
    return status, json.dumps({"error": {"message": message, **more}})


class Server(ThreadingHTTPServer):
    request_queue_size = 64


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        """A router asks for the list of models."""
        self.send(200, '{"data": []}')

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers["Authorization"], body))
        self.send(*self.server.answer(body))

    def send(self, status, text, *headers):
        self.send_response(status)
        for header in ({"Content-Length": len(text), "Content-Type": "application/json"} | dict(headers)).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def scripted(otherwise):
    """It gives each step of its `script`, and then what `otherwise` makes of the request."""
    with Server(("127.0.0.1", 0), Handler) as running:
        running.url, running.requests, running.script = f"http://127.0.0.1:{running.server_port}/v1", [], []
        running.answer = lambda body: running.script.pop(0) if running.script else otherwise(body)
        threading.Thread(target=running.serve_forever, args=(0.005,)).start()
        try:
            yield running
        finally:
            running.shutdown()
