"""The memory formula of docs/proxy.md, for the benchmarks and the deployment files' limits."""

KIB, MIB = 2**10, 2**20
IDLE = 51 * MIB
STORE_FACTOR = 1.5
FIXED = 60 * MIB
CLIENT, HTTP2_CLIENT, HTTP2_FILES = 512 * KIB, 8 * MIB, 8 * MIB
ORIGIN, INTO_A_FILE = 320 * KIB, 2 * MIB
"""For each open connection without TLS."""
DISK, DISK_ENTRY = 50 * MIB, 0.3 * KIB
SHADOW_KEY, AHEAD_KEY = 0.5 * KIB, 4 * KIB
REQUEST_BODIES, REQUEST_BODY = 16 * MIB, 256 * KIB
MIRROR_TABLES = 24 * MIB
ADDED_BY = {"cache_methods": REQUEST_BODIES, "mirror": MIRROR_TABLES}


def most_bytes(
    max_bytes, connections, *, idle=IDLE, disk=False, k=0, shadows=0, ahead=False, uses=()
):
    """`connections` is the sum of their allowances, and `uses` has names from `ADDED_BY`."""
    idle += sum(ADDED_BY[name] for name in uses)
    on_disk = DISK + k * DISK_ENTRY if disk else 0
    remembered = shadows * SHADOW_KEY * (3 * k + 10_000)
    remembered += ahead * (1 + shadows) * AHEAD_KEY * (2 * k + 10_000)
    return idle + STORE_FACTOR * max_bytes + FIXED + on_disk + remembered + connections
