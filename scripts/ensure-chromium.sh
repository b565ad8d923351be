#!/bin/sh
# Installs Chromium for the browser tests, unless there is one. The argument is the Python to use.
set -eu

if "$1" -c 'from saemkit.plots._output import find_browser; raise SystemExit(not find_browser())'; then
    exit 0
fi
if grep -qx 'ID=debian' /etc/os-release 2>/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium
else
    "$1" -m playwright install --with-deps chromium
fi
