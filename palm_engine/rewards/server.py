"""Serves one reward over HTTP, so that one copy of a large reward model can score for every run.

It listens once the reward is loaded: POST /score, and GET /healthz for probes. If PALM_REWARD_TOKEN is set, callers
must give it as a bearer token.
"""

import argparse
import asyncio
import hmac
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import get_args

from aiohttp import web
from pydantic import ValidationError

from palm_engine.core.errors import InputError, RunError, require_extra
from palm_engine.inputs.reward_bases import base_in
from palm_engine.rewards.base import Reward, naming
from palm_engine.rewards.code import find_code
from palm_engine.rewards.http import Request
from palm_engine.rewards.python import function_scorer
from palm_engine.spec import ModelReward, PythonReward

MAX_BODY_BYTES = 32 * 2**20
_MODEL_OPTIONS = ("revision", "format", "label", "score", "maxTokens", "batchSize", "trustRemoteCode")


def application(reward: Reward, token: str = "") -> web.Application:
    # One batch at a time keeps memory bounded however many runs call; the loop stays free for probes.
    scoring = ThreadPoolExecutor(1)

    async def score(request: web.Request) -> web.Response:
        if token and not _is_authorized(request, token):
            return _error(401, "give the scorer's token as 'Authorization: Bearer TOKEN'")
        try:
            batch = Request.model_validate_json(await request.read(), strict=True).batch()
        except web.HTTPRequestEntityTooLarge:
            return _error(413, f"the body is over {MAX_BODY_BYTES // 2**20} MiB")
        except ValidationError as error:
            return _error(400, _first_problem(error))
        try:
            scores = await asyncio.get_running_loop().run_in_executor(scoring, reward, batch)
        except (InputError, RunError) as error:
            return _error(503 if getattr(error, "reason", "") == "OutOfMemory" else 422, str(error))
        return web.json_response({"scores": scores})

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    async def stop(_: web.Application) -> None:
        scoring.shutdown(wait=False, cancel_futures=True)

    app = web.Application(client_max_size=MAX_BODY_BYTES)
    app.add_routes([web.post("/score", score), web.get("/healthz", health)])
    app.on_cleanup.append(stop)
    return app


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        token = _token()
        app = application(_load(args), token)
        # With cancellation, the queue drops batches whose callers have timed out.
        web.run_app(
            app, host=args.host, port=args.port, handler_cancellation=True, print=lambda line: print(line, flush=True)
        )
    except (InputError, RunError, OSError, OverflowError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError | OverflowError) else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m palm_engine.rewards.server", description=__doc__)
    reward = parser.add_mutually_exclusive_group(required=True)
    reward.add_argument("--model", help="a reward model or a classifier: a hub id or a folder")
    reward.add_argument("--python", metavar="FUNCTION", help="package.module:function, or file.py:function")
    model = parser.add_argument_group("with --model, as in an objective's model")
    model.add_argument("--revision")
    model.add_argument("--format", choices=get_args(ModelReward.model_fields["format"].annotation))
    model.add_argument("--label")
    model.add_argument("--score", choices=get_args(ModelReward.model_fields["score"].annotation))
    model.add_argument("--max-tokens", dest="maxTokens", metavar="N", type=int)
    model.add_argument("--batch-size", dest="batchSize", metavar="N", type=int)
    model.add_argument("--trust-remote-code", dest="trustRemoteCode", action="store_true", default=None)
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=8000, help="default: %(default)s")
    return parser


def _token() -> str:
    token = os.environ.get("PALM_REWARD_TOKEN")
    if token is not None and not token.strip():
        raise InputError("PALM_REWARD_TOKEN is empty; give it a token, or unset it to let anyone call")
    return (token or "").strip()


def _load(args: argparse.Namespace) -> Reward:
    options = {name: value for name in _MODEL_OPTIONS if (value := getattr(args, name)) is not None}
    if args.python and options:
        raise InputError("--python takes none of the options of --model; remove them")
    try:
        spec = PythonReward(function=args.python) if args.python else ModelReward(name=args.model, **options)
    except ValidationError as error:
        raise InputError(_first_problem(error)) from None
    name = args.python or args.model
    with naming(name):
        if isinstance(spec, PythonReward):
            return Reward(name, function_scorer(spec, find_code(spec, Path.cwd())))
        require_extra("train", "A reward model", "torch", "transformers")
        from palm_engine.rewards.model import ModelScorer

        base = base_in(spec, Path.cwd())
        return Reward(
            name, ModelScorer(spec, spec.name, spec.revision, base=(base.name, base.revision) if base else None)
        )


def _is_authorized(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(os.fsencode(given), os.fsencode(token))


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc'])) or 'body'}: {problem['msg']}"


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


if __name__ == "__main__":
    raise SystemExit(main())
