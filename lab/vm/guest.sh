# shellcheck shell=sh
# Builds and boots a QEMU guest. A script sets $arch to amd64, arm64, mipsel or s390x and sources this, which
# leaves it in an empty folder with a bare ./guest. No guest has a network device.
: "${arch:?}"
source=$(cd "$(dirname "$0")/../.." && pwd)
cache=$source/.tools/guests/$arch
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work" || exit
mkdir -p guest/bin guest/modules guest/proc guest/sys guest/dev guest/run guest/tmp
PATH=$PATH:/usr/sbin:/sbin

# apt runs one of apt's programs with a state of its own, in which nothing is installed.
apt() {
	program=$1
	shift
	"apt-$program" -qq -o "Dir::State=$work/apt" -o Dir::State::status=/dev/null -o "Dir::Cache=$work/apt" \
		-o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o "APT::Sandbox::User=$(id -un)" "$@"
}

# cached NAME COMMAND... has the command fill the folder $new, unless $cache/NAME is there.
cached() {
	entry=$cache/$1
	shift
	[ ! -d "$entry" ] || return 0
	new=$entry.new
	rm -rf "$new"
	mkdir -p "$new"
	if [ ! -d apt ]; then
		mkdir -p apt/lists/partial apt/archives/partial
		apt get update || true # the next step fails if a source that matters is missing
	fi
	"$@"
	mv "$new" "$entry"
}

unpack_programs() {
	apt get install --download-only --yes --no-install-recommends "$@"
	for package in apt/archives/*.deb; do
		dpkg-deb --extract "$package" "$new"
	done
	rm -rf "${new:?}/usr/share" "$new"/usr/lib/*/gconv
}

unpack_kernel() {
	package=$(apt cache depends "$1" | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p' | head -n 1)
	apt get download "${package:?apt knows no $1 for $arch: the guests need the sources of Debian 12}"
	dpkg-deb --extract "$package"_*.deb "$new"
	depmod --basedir "$new" "${package#linux-image-}"
}

add_programs() {
	cached tools unpack_programs busybox-static iproute2 iw nftables
	cp -a "$cache/tools/." guest/
}

# add_kernel METAPACKAGE MODULE... puts the modules into /modules, in the order to load them in.
add_kernel() {
	cached "$1" unpack_kernel "$1"
	kernel=$cache/$1
	shift
	number=100
	for module in $(modprobe --dirname "$kernel" --set-version "$(ls "$kernel/lib/modules")" --all --show-depends "$@" |
		awk '$1 == "insmod" && !listed[$2]++ { print $2 }'); do
		number=$((number + 1))
		xz --decompress --stdout --force "$module" >"guest/modules/$number-$(basename "$module" .xz)"
	done
}

# qemu SECONDS PARAMETERS ARGUMENT... boots the kernel.
qemu() {
	seconds=$1 parameters=$2
	shift 2
	console=ttyS0
	case $arch in
	arm64) console=ttyAMA0 && set -- qemu-system-aarch64 -machine virt -cpu cortex-a53 -m 768 "$@" ;;
	s390x) console=ttysclp0 && set -- qemu-system-s390x -m 768 "$@" ;;
	amd64) set -- qemu-system-x86_64 -m 768 "$@" ;;
	mipsel) set -- qemu-system-mipsel -machine malta -m 256 -vga none "$@" ;;
	esac
	timeout --foreground --kill-after 10 "$seconds" "$@" -nic none -display none -monitor none -serial stdio -no-reboot \
		-kernel "$kernel"/boot/vmlinu?-* -append "console=$console loglevel=1 panic=-1 mitigations=off $parameters" </dev/null
}

# Some nested machines have a /dev/kvm that cannot run a stock kernel. With one that can, a kernel without a root
# file system boots until it fails to mount one.
accelerator() {
	if [ "$arch" = amd64 ] && [ -w /dev/kvm ] && qemu 5 '' -accel kvm -cpu host 2>&1 | grep -q 'Unable to mount root'; then
		echo kvm -cpu host
	else
		echo tcg
	fi
}

# boot PARAMETERS ARGUMENT... runs guest/init, and fails unless the guest says that it has passed.
boot() {
	(cd guest && find . | cpio --create --format newc --quiet) >initrd
	# shellcheck disable=SC2046
	qemu "${GUEST_SECONDS:-1800}" "$@" -initrd initrd -accel $(accelerator) | tee console
	grep -q '^GUEST PASSED' console
}
