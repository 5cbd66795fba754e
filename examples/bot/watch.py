"""Listens to a chat group, and prints who talks and who raises an emergency.

pip install websockets
TALKBURST_PASSWORD=secret python3 watch.py ws://127.0.0.1:8443 desk crew
"""

import json
import os
import sys

from websockets.sync.client import connect

server, address, group = sys.argv[1:]
with connect(f"{server}/api/v1/radio") as radio:
    radio.send(json.dumps({"type": "sign-in", "address": address, "password": os.environ["TALKBURST_PASSWORD"]}))
    for text in radio:
        match json.loads(text):
            case {"type": "ready"}:
                radio.send(json.dumps({"type": "call", "group": group}))
            case {"type": "floor", "talker": {"name": name}}:
                print(name, "is talking", flush=True)
            case {"type": "participants", "participants": people}:
                print("here:", *(one["name"] + " (emergency)" * one["raised_crisis"] for one in people), flush=True)
            case {"type": "ended" | "closed" | "error", "reason": reason}:
                sys.exit(reason)
