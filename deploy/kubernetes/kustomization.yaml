apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [nodes.yaml, balancer.yaml, network-policy.yaml]

images:
  - {name: dhproxy, newName: dhproxy, newTag: 0.3.0}

configMapGenerator:
  - name: dhproxy
    literals:
      - DHPROXY_ORIGIN=http://origin:8000
      - DHPROXY_PRESET=site
      - DHPROXY_TRUST_FORWARDED=true
      - DHPROXY_DRAIN_DELAY=5s
      # Not the top of the volume, which belongs to root: the proxy must own its folder.
      - DHPROXY_CACHE_DIR=/var/lib/dhproxy/cache
      # The volume in nodes.yaml holds both.
      - DHPROXY_MAX_DISK_BYTES=10GiB
      - DHPROXY_MAX_TEMP_BYTES=4GiB
      # The memory limit there follows from these four: see docs/proxy.md#memory.
      - DHPROXY_MAX_BYTES=256MiB
      - DHPROXY_MAX_ENTRIES=100000
      - DHPROXY_MAX_CONNECTIONS=4000
      - DHPROXY_MAX_FETCHES=400
  - name: dhproxy-haproxy
    files: [haproxy.cfg]
