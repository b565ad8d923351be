#!/bin/sh
# Installs Chromium and pandoc, where they are missing. The argument is the Python to use.
set -eu

from_apt() {
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

if ! "$1" -c 'from saemkit._browser import find_browser; raise SystemExit(not find_browser())'; then
    if grep -qx 'ID=debian' /etc/os-release 2>/dev/null; then
        from_apt chromium fonts-liberation fonts-dejavu-extra
    else  # Ubuntu's is a snap, which cannot read the tests' files.
        "$1" -m playwright install --with-deps chromium
    fi
fi
if ! command -v pandoc >/dev/null; then
    if command -v apt-get >/dev/null; then
        from_apt pandoc
    elif command -v brew >/dev/null; then
        brew install pandoc
    else
        echo "Install pandoc from your system's packages, and run this again." >&2
        exit 1
    fi
fi
