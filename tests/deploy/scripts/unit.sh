#!/usr/bin/env bash
# unit.sh ROOT: boots a copy of ROOT with no network, where systemd runs unit-steps.sh.
set -euo pipefail
machine=$(realpath "$1").unit

# systemd-nspawn leaves its cgroups behind, so they go under one that is removed afterwards.
cgroups=()
while IFS=: read -r _ controller path; do
  case $controller in
  "") top=$(findmnt --noheadings --first-only --output TARGET --types cgroup2) || continue ;;
  name=systemd) top=/sys/fs/cgroup/systemd ;;
  *) continue ;;
  esac
  cgroups+=("$top${path%/}/dhproxy-check-$$")
done </proc/self/cgroup
trap 'rm -rf --one-file-system "$machine"; find "${cgroups[@]}" -depth -type d -delete' EXIT
mkdir "${cgroups[@]}"

nspawn() (
  for cgroup in "${cgroups[@]}"; do echo $BASHPID >"$cgroup/cgroup.procs"; done
  exec unshare --mount sh -c 'mount -t tmpfs tmpfs /run && exec "$@"' - \
    systemd-nspawn --quiet --register=no --keep-unit --link-journal=no --resolv-conf=off \
    --console=pipe --directory "$machine" --machine dhproxy-check "$@" </dev/null
)

cp -a "$1" "$machine"
cp --remove-destination /etc/resolv.conf /etc/hosts "$machine/etc/"
echo dhproxy-check >"$machine/etc/hostname"
mkdir "$machine/source"
cp -r pyproject.toml constraints.txt README.md dhproxy loadgen deploy tests/deploy/scripts "$machine/source"
nspawn --chdir /source --setenv DEBIAN_FRONTEND=noninteractive sh -ec '
  apt-get install -qq --no-install-recommends certbot logrotate pebble >/dev/null
  python3 -m venv /opt/dhproxy
  /opt/dhproxy/bin/pip install --quiet --constraint constraints.txt .'

cat >"$machine/etc/systemd/system/check.service" <<'END'
[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=exit
FailureAction=exit

[Service]
WorkingDirectory=/source
ExecStart=/source/scripts/unit-steps.sh
StandardOutput=file:/check.log
RuntimeMaxSec=900
END
nspawn --private-network --boot -- --unit=check.service --show-status=no || true
cat "$machine/check.log"
grep -qx passed "$machine/check.log"
