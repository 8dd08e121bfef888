"""The way of a request, whatever protocol brought it. Each phase is in one place.

route and key      config/routes.py, called from proxy.py
request rules      http/rules.py, called from proxy.py
body and user      request_bodies.py and per_user.py, which each narrow the url
lookup             fast_hit.py, or else lookup.py, which may join or start a fetch
origin request     origin.py, for fetch.py and passthrough.py alike
origin response    origin.py, with the response rules, so that hits pay nothing for them
parts              part_reader.py, which has fill.py fetch what a file lacks
storage decision   cache/flight/decision.py, acted on by admission.py and landing.py
coding             compression.py, with `--compress`
reply              responder.py and reply.py, with extras.py for interim responses and trailers
"""
