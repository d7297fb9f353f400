"""A server program of known speed and quality, for `server=command`. It answers `tests.support.sums`.

It imports only the standard library, so that it starts at once.
"""

import argparse
import json
import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

COMMAND = ["server=command", f"server.command=[{sys.executable},-I,{__file__}]"]
# By `server.model`: milliseconds a token, and one answer in how many is wrong.
MODELS = {"good": (12, 0), "twin": (12, 0), "quick": (5, 0), "sloppy": (2, 2), "slip": (2, 40)}


def parse():
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, default=int(os.environ.get("PORT", 0)))
    parser.add_argument("--slots", type=int, default=2)
    parser.add_argument("--loading-s", type=float, default=0, help="answer 503 for so long")
    parser.add_argument("--die-after", type=int, help="requests")
    parser.add_argument("--children", action="store_true", help="start some that detach and ignore SIGTERM")
    parser.add_argument("--logprobs", action="store_true")
    return parser.parse_known_args()[0]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def send(self, status, body):
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def do_GET(self):
        self.send(200 if self.path == "/v1/models" else 404, {"data": [{"id": MODEL}]})

    def do_POST(self):
        IN_FLIGHT.append(None)
        try:
            self.answer()
        finally:
            IN_FLIGHT.pop()

    def answer(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if time.monotonic() < READY_S:
            return self.send(503, {"error": "Loading model"})
        RECEIVED.append(None)
        if len(RECEIVED) > (OPTIONS.die_after or (20 if MODEL == "crash" else math.inf)):
            print("CUDA error: an illegal memory access was encountered", flush=True)
            os._exit(3)
        gap_ms, wrong_every = MODELS.get(MODEL, (2, 0))
        tokens = [" word"] * body["max_tokens"]
        if not body.get("ignore_eos"):
            n = int([*re.findall(r"(\d+) \+", body["messages"][-1]["content"]), 1][0])
            tokens = ["The", " answer", " is", f" {2 * n + bool(wrong_every and n % wrong_every == 0)}"]
        if MODEL == "chatty" and not body.get("ignore_eos"):
            tokens = [" Well,"] * 60 + tokens
        if MODEL == "thinking":
            tokens = ["<think>", " Hm"]
        if MODEL == "lucky" and STARTED_BEFORE and (OPTIONS.slots == 1 or len(IN_FLIGHT) > 1):
            time.sleep(0.6)
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        with SLOTS:
            for token in tokens:
                time.sleep(gap_ms / 1000)
                self.event({"choices": [{"delta": {"content": token}} | logprobs(token, body)]})
        usage = {"prompt_tokens": len(str(body["messages"])) // 3, "completion_tokens": len(tokens)}
        self.event({"choices": [{"delta": {}, "finish_reason": "stop"}], "usage": usage})
        return self.wfile.write(b"0\r\n\r\n")

    def event(self, data):
        event = f"data: {json.dumps(data)}\n\n".encode()
        self.wfile.write(b"%x\r\n%s\r\n" % (len(event), event))


def logprobs(token, body):
    if not (OPTIONS.logprobs and body.get("top_logprobs")):
        return {}
    first = 0.5 if MODEL == "blurred" else 0.9
    chances = {token: first} | {f" other{n}": (0.99 - first) / 19 for n in range(19)}
    top = [{"token": each, "logprob": math.log(chance)} for each, chance in chances.items()]
    return {"logprobs": {"content": [top[0] | {"top_logprobs": top}]}}


if __name__ == "__main__":
    OPTIONS, MODEL, RECEIVED = parse(), os.environ.get("MODEL", "good"), []
    SLOTS, READY_S = threading.Semaphore(OPTIONS.slots), time.monotonic() + OPTIONS.loading_s
    pids = [os.getpid()]
    if OPTIONS.children:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        pids.append(subprocess.Popen(["sleep", "600"], start_new_session=True).pid)
        orphan = subprocess.check_output(
            ["sh", "-c", "sleep 600 > /dev/null & echo $!"], start_new_session=True
        )
        pids.append(int(orphan))
    start = {"model": MODEL, "pids": pids, "argv": sys.argv[1:], "greeting": os.environ.get("GREETING")}
    with Path("starts.jsonl").open("a") as starts:
        print(json.dumps(start), file=starts)
    STARTED_BEFORE, IN_FLIGHT = Path("starts.jsonl").read_text().count(f'"{MODEL}"') > 1, []
    if MODEL == "once" and STARTED_BEFORE:
        sys.exit("The GPU has fallen off the bus")
    if MODEL == "huge":
        sys.exit("torch.OutOfMemoryError: CUDA out of memory. Tried to allocate 20.00 GiB")
    if MODEL == "deaf":
        time.sleep(600)
    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer(("127.0.0.1", OPTIONS.port), Handler).serve_forever()
