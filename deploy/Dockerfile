# From the top of the checkout: docker build -f deploy/Dockerfile -t dhproxy:0.3.0 .

ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY . /source
RUN python -m venv /opt/dhproxy \
    && /opt/dhproxy/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM ${BASE}
COPY --from=build /opt/dhproxy /opt/dhproxy
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/dhproxy
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/dhproxy
# The proxy writes only to that folder: temporary files, and under HOME a mirror's cache.
ENV PATH=/opt/dhproxy/bin:$PATH \
    HOME=/var/lib/dhproxy \
    TMPDIR=/var/lib/dhproxy \
    DHPROXY_LISTEN=0.0.0.0:8080 \
    DHPROXY_ADMIN=0.0.0.0:8081
EXPOSE 8080 8081
HEALTHCHECK --interval=10s --start-period=30s CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8081); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["dhproxy"]
CMD ["serve"]
