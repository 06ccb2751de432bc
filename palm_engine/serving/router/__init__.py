"""One endpoint, with OpenAI's and Anthropic's APIs, that sends each request to the survivor that suits its preference.

A request passes through `downstream` (callers' connections), `app` (paths, keys and origins), `releases` and `table`
(which policy), `bodies` (what the caller left out), `relay` (waiting, falling back, passing the answer on) and
`upstream` (connections to vLLM). That path is made of callbacks, not coroutines, to keep its cost near that of the
system calls.
"""
