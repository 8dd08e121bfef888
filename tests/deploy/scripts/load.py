"""load.py PORT: four clients ask for a page until SIGTERM, and it prints how they fared."""

import http.client
import signal
import sys
import threading
from collections import Counter

LONGEST_RUN = 300
outcomes, stop = Counter(), threading.Event()


def ask(keep_alive):
    connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=60)
    while not stop.wait(0.002):
        try:
            connection.request("GET", "/page.txt")
            with connection.getresponse() as reply:
                reply.read()
                outcomes[reply.status] += 1
        except (OSError, http.client.HTTPException) as error:
            outcomes[repr(error)] += 1
            connection.close()
        if not keep_alive:
            connection.close()


signal.signal(signal.SIGTERM, lambda *_: stop.set())
clients = [threading.Thread(target=ask, args=[number % 2]) for number in range(4)]
for client in clients:
    client.start()
stop.wait(LONGEST_RUN)
stop.set()
for client in clients:
    client.join()
print("all answered:" if outcomes.keys() == {200} else "failures:", dict(outcomes))
