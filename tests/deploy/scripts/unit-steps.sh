#!/usr/bin/env bash
# The steps of the guides to production and to HTTPS. They change /etc, so only unit.sh runs them.
source "$(dirname "$0")/common.sh"
[[ $(hostname) == dhproxy-check ]] || { echo "run make check-unit instead" >&2 && exit 2; }
trap '(($? == 0)) || journalctl --no-pager --unit dhproxy --lines 40' EXIT
settings=/etc/dhproxy/dhproxy.toml url=http://127.0.0.1:8080
property() { systemctl show --value --property "$1" dhproxy; }
metrics() { curl --silent http://127.0.0.1:8081/metrics; }
has_metric() { [[ $(metrics) == *"$1"* ]]; }
has_metric_above() { metrics | awk -v name="$1" -v least="$2" '$1 == name && $2 > least {ok = 1} END {exit !ok}'; }
has_another_process() { [[ $(property MainPID) != "$pid" ]]; }

serve_site /srv/site
install -D -m 0644 deploy/systemd/dhproxy.toml $settings
install -m 0644 deploy/systemd/dhproxy.{service,socket} /etc/systemd/system/
install -m 0644 deploy/systemd/logrotate.conf /etc/logrotate.d/dhproxy
echo 'default_ttl = "1h"' >>$settings
systemctl enable --now dhproxy.socket dhproxy
fill $url
expect "it compresses under the unit's limits" "ncoding: br" headers -H 'Accept-Encoding: br' $url/page.txt
expect "it has no capabilities" $'CapBnd:\t0000000000000000' cat "/proc/$(property MainPID)/status"
expect "its system calls are filtered" $'Seccomp:\t2' cat "/proc/$(property MainPID)/status"

pid=$(property MainPID)
echo 'set_response_header = "X-Edge: 1"' >>$settings
systemctl reload dhproxy
expect "a reload applies a setting" "X-Edge: 1" headers $url/page.txt
echo 'max_byte = 1' >>$settings
expect "a reload with a mistake fails" "failed" systemctl reload dhproxy
expect "the same process still serves" "$pid active" echo "$(property MainPID) $(property ActiveState)"
systemctl stop dhproxy
expect "it stops with status 0" "success 0" echo "$(property Result) $(property ExecMainStatus)"
expect "a start with a mistake fails" "failed" systemctl start dhproxy
expect "the journal names it" "max_byte" journalctl --unit dhproxy
sed -i '$d' $settings
systemctl restart dhproxy
headers $url/page.txt >/dev/null
headers $url/large >/dev/null
systemctl restart dhproxy
is_cached $url

python3 scripts/load.py 8080 >/root/load.txt &
load=$!
for _ in 1 2 3; do
  eventually has_metric_above 'dhproxy_requests_total{outcome="hit"}' 100
  systemctl reset-failed dhproxy # It would allow only five starts in ten seconds.
  systemctl restart dhproxy
done
first=$(property MainPID)
digest --limit-rate 4M $url/large >/root/download.txt &
download=$!
eventually has_metric_above 'dhproxy_requests_total{outcome="hit"}' 100
for _ in 1 2; do
  pid=$(property MainPID)
  systemctl kill --kill-who=main --signal USR2 dhproxy
  eventually has_another_process
done
expect "an upgrade leaves a download to the old process" Name: cat "/proc/$first/status"
wait $download
expect "that download is whole" "$large" cat /root/download.txt
eventually test ! -e "/proc/$first"
kill $load && wait $load
expect "three restarts and two upgrades under load refuse nobody" "all answered" cat /root/load.txt
cat /root/load.txt
is_cached $url

systemctl kill --signal KILL dhproxy
eventually sh -c 'systemctl show dhproxy | grep -x NRestarts=1'
eventually systemctl is-active dhproxy
echo "ok      systemd restarts it after a kill"
is_cached $url

logrotate --force /etc/logrotate.d/dhproxy
eventually has_metric 'reloads_total{result="ok"} 1'
headers $url/after-rotation >/dev/null
eventually grep after-rotation /var/log/dhproxy/access.log
expect "logrotate moves the log" "GET /large" cat /var/log/dhproxy/access.log.1

# Pebble is a certificate authority for tests. Here example.org is this machine.
start_authority() {
  echo '127.0.0.1 example.org' >>/etc/hosts
  openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=pebble -addext subjectAltName=IP:127.0.0.1 \
    -keyout /root/pebble.key -out /root/pebble.pem 2>/dev/null
  echo '{"pebble": {"listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000",
    "certificate": "/root/pebble.pem", "privateKey": "/root/pebble.key", "httpPort": 80}}' >/root/pebble.json
  PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 pebble -config /root/pebble.json &>/root/pebble.log &
  eventually curl --fail --cacert /root/pebble.pem --output /root/ca.pem https://127.0.0.1:15000/roots/0
  printf '%s\n' 'server = https://127.0.0.1:14000/dir' agree-tos register-unsafely-without-email \
    non-interactive quiet >/etc/letsencrypt/cli.ini
  export REQUESTS_CA_BUNDLE=/root/pebble.pem
}
served_serial() { openssl s_client -connect example.org:443 </dev/null 2>/dev/null | openssl x509 -noout -serial; }
secure=(headers --cacert /root/ca.pem https://example.org/page.txt)

start_authority
install -D -m 0644 deploy/systemd/https-ports.conf /etc/systemd/system/dhproxy.socket.d/https-ports.conf
install -D -m 0644 deploy/systemd/https.conf /etc/systemd/system/dhproxy.service.d/https.conf
groupadd --system dhproxy-tls
printf '%s\n' '[[route]]' 'prefix = "/.well-known/acme-challenge/"' \
  'origin = "http://127.0.0.1:8402"' 'cache = false' >>$settings
systemctl daemon-reload
systemctl stop dhproxy.socket dhproxy
systemctl start dhproxy
install deploy/systemd/install-certificate /etc/dhproxy/
certbot certonly --standalone --http-01-port 8402 -d example.org \
  --deploy-hook /etc/dhproxy/install-certificate
sed -i '1a tls_cert = "fullchain.pem"\ntls_key = "privkey.pem"\nhttps_redirect = true' $settings
systemctl restart dhproxy
expect "port 80 redirects" "Location: https://example.org/a" headers http://example.org/a
expect "port 443 speaks HTTP/2" "HTTP/2 200" "${secure[@]}"
expect "it still has no capabilities" $'CapBnd:\t0000000000000000' cat "/proc/$(property MainPID)/status"
first=$(served_serial)
certbot renew --force-renewal --no-random-sleep-on-renew
eventually has_metric 'reloads_total{result="ok"} 1'
[[ $(served_serial) != "$first" ]]
expect "a renewal takes effect, and keeps the cache" "; hit" "${secure[@]}"

systemctl disable --now dhproxy.socket dhproxy
rm -r /etc/systemd/system/dhproxy.socket{,.d}
systemctl daemon-reload
sed -i '/^max_disk_bytes/d; /^tls_/d; /^https_redirect/d' $settings
printf 'DHPROXY_CACHE_DIR=\nDHPROXY_SNAPSHOT=/var/lib/dhproxy/snapshot\n' >/etc/dhproxy/dhproxy.env
systemctl restart dhproxy
fill $url
expect "temporary files work" $'\ndhproxy_disk_errors_total 0.0' metrics
systemctl restart dhproxy
expect "a snapshot can replace the disk" "; hit" headers $url/page.txt

cp /etc/systemd/system/dhproxy{,-2}.service
printf '%s\n' 'origin = "http://127.0.0.1:8000"' 'preset = "mirror"' 'listen = "127.0.0.1:8180"' \
  'admin = "127.0.0.1:8181"' >/etc/dhproxy/dhproxy-2.toml
mount --mkdir --types tmpfs tmpfs /var/cache/private/dhproxy-2
systemctl start dhproxy-2
fill http://127.0.0.1:8180
expect "a second node uses the disk mounted for it" index.sqlite ls /var/cache/private/dhproxy-2
echo passed
