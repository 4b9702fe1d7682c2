# shellcheck shell=sh
# For the tests inside the guests.

step() { echo "== $*"; }

fail() {
	echo "FAILED: $*"
	exit 1
}

eventually() {
	deadline=$(($(date +%s) + 600))
	until "$@" >/dev/null 2>&1; do
		[ "$(date +%s)" -lt $deadline ] || fail "never succeeded: $*"
		sleep 1
	done
}

# never COMMAND... fails if the command succeeds. It is needed because `set -e` ignores a command after `!`.
never() { ! "$@" >/dev/null 2>&1 || fail "succeeded: $*"; }

# prints PATTERN COMMAND... shows the lines that match.
prints() {
	pattern=$1
	shift
	"$@" | grep -E -- "$pattern"
}

# block_forwarding PREFIX... stops the kernel's forwarding. PREFIX runs nft in the right namespace. The sysctls
# have to stay on, because the datapath asks the kernel for routes.
block_forwarding() {
	"$@" nft 'add table ip test; add chain ip test forward { type filter hook forward priority 0; policy drop; }'
}
