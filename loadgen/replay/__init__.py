"""Open-loop replay: a plan says when each request is due, and senders keep to it.

No request waits for another, and latency counts from the planned send. So a slow cache, or a
slow generator, shows in the figures instead of thinning them out.
"""
