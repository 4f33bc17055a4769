"""How many of WikiSQL's validation queries `llama-server` writes exactly, with a run's adapter."""

from __future__ import annotations

import argparse
import json
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress

from .tasks import read_rows

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def completion(port: int, prompt: str) -> str:
    """Return the greedy answer. The server may still be starting."""
    messages = [{"role": "user", "content": prompt}]
    body = json.dumps({"messages": messages, "temperature": 0, "max_tokens": 96}).encode()
    request = urllib.request.Request(f"http://127.0.0.1:{port}/v1/chat/completions", body)
    for _ in range(300):
        with suppress(OSError), DIRECT.open(request) as response:
            return json.load(response)["choices"][0]["message"]["content"]
        time.sleep(0.1)
    raise TimeoutError(request.full_url)


def exact_matches(file: str, adapter: str) -> list[bool]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["llama-server", "-m", file, "--lora", adapter, "--port", str(port), "-t", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            return [
                completion(port, row["prompt"]).strip() == row["completion"].strip()
                for row in read_rows("WikiSQL", "validation")
            ]
        finally:
            server.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="the base model's GGUF file")
    parser.add_argument("adapter", help="the run's adapter.gguf")
    args = parser.parse_args()
    matches = exact_matches(args.file, args.adapter)
    print(f"{sum(matches)} of {len(matches)} queries are exact")
