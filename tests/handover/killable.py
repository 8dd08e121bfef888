"""`killable WORD SECONDS serve ...` is `dhproxy serve ...`, with a `kill -9` in the handover.

It comes just before the process says WORD if SECONDS is 0, and else that long after.
"""

import os
import signal
import sys
import threading

from dhproxy.cli.main import main
from dhproxy.server.runtime.handover.channel import Channel


def die_at(word, seconds):
    send = Channel.send

    async def send_and_die(channel, say, *arguments, **options):
        if say == word and not seconds:
            os.kill(os.getpid(), signal.SIGKILL)
        await send(channel, say, *arguments, **options)
        if say == word:
            threading.Timer(seconds, os.kill, [os.getpid(), signal.SIGKILL]).start()

    Channel.send = send_and_die


if __name__ == "__main__":
    die_at(sys.argv.pop(1), float(sys.argv.pop(1)))
    main()
