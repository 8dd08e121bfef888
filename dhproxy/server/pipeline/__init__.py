"""The way of a request, whatever protocol brought it. Each phase is in one place.

purge              purging.py answers PURGE and BAN, before any route is sought
route and key      config/routes.py, called from routing.py
request rules      http/rules.py, called from routing.py
body and user      request_bodies.py, per_user.py and mirrors/access.py, which each narrow the url
lookup             fast_hit.py, or else lookup.py, which may join or start a fetch
origin request     origin.py, for fetches and for passthrough.py alike
origin response    origin.py, with the response rules, so that hits pay nothing for them
storage decision   cache/flight/decision.py, acted on by fetch/admission.py and fetch/storing.py
body               parts/resume.py reads it, and parts/reader.py has fills bring what a file lacks
coding             reply/coding.py, with `--compress`
reply              reply/responder.py and reply/send.py, and interim_trailers.py around them
"""
