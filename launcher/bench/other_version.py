"""Run by another installation's Python, it starts a session there and calls the methods that the bench names.

So it may use only what every release offers. Each request and each answer is a line of JSON.
"""

import json
import sys

if __name__ == "__main__":
    import craniux

    name, changes, out = json.loads(sys.stdin.readline())
    with craniux.start_session(name, changes, out=out, seed=1, suspended=True) as session:
        print("null", flush=True)
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            print(json.dumps(getattr(session, method)(*arguments), default=str), flush=True)
