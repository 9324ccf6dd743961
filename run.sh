#!/bin/sh
# SPDX-License-Identifier: MIT
# Try, test or measure netmalloc. See ./run.sh --help.
set -eu
here=$(dirname "$(readlink -f "$0")")

case " ${1-} " in
" -h " | " --help " | " --version ") ;;
*)
	if [ "$(id -u)" != 0 ]; then
		echo "==> packages, network namespaces and modules need root: using sudo" >&2
		exec sudo --preserve-env=NETMALLOC_CACHE "$here/run.sh" "$@"
	fi
	;;
esac

# Another python3 on the PATH would lack the distribution's packages.
python=/usr/bin/python3
if [ ! -x $python ] && command -v apt-get >/dev/null; then
	echo "==> installing python3" >&2
	while LC_ALL=C apt-get update 2>&1 | grep "Could not get lock" >&2; do
		echo "==> waiting for another apt" >&2
		sleep 5
	done
	apt-get -oDPkg::Lock::Timeout=-1 install -y python3 >&2 || true
fi
[ -x $python ] || { echo "run.sh needs Python 3.10 or later as $python" >&2; exit 1; }
exec $python -c 'import sys; sys.path[0] = sys.argv.pop(1)
from harness.main import main; sys.exit(main())' "$here" "$@"
