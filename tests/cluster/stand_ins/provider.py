"""A hosted model that wants the key in its first argument, and repeats the system message that it is sent."""

import sys

from aiohttp import web


async def answer(request):
    if request.headers.get("authorization") != f"Bearer {sys.argv[1]}":
        return web.json_response({"error": {"message": "Incorrect API key"}}, status=401)
    if not (messages := (await request.json()).get("messages")):
        return web.json_response({"error": {"message": "messages is required"}}, status=400)
    choice = {"index": 0, "message": {"role": "assistant", "content": messages[0]["content"]}, "finish_reason": "stop"}
    return web.json_response({"choices": [choice], "usage": {"completion_tokens": 2}})


app = web.Application()
app.router.add_post("/v1/chat/completions", answer)
web.run_app(app, port=8000)
