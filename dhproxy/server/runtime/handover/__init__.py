"""`--replace`: a running proxy hands its ports and its cache to a new process.

    new                                        old
    asks at the rendezvous          replace ->
                                 <- offer      sends its listening sockets, and goes on serving
    binds the rest, opens its logs    ready ->
                                 <- entries    if the cache is only in memory; see `copying`
                                               ends keep-alive, pauses, writes the cache out
                                 <- released
    opens the cache                 serving ->
    accepts                      <- retired    finishes its downloads, and exits

The sockets are never closed, so the kernel queues connections while neither process accepts.
If the new process dies or falls silent before `serving`, the old one says `resumed` and goes on.
If the old one dies, the new one goes on. A retired process sends later purges to the rendezvous.
"""
