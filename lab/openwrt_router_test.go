package lab_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"meshflow/internal/testenv"
	"meshflow/lab/internal/mesh"
)

// openWrtBoot starts OpenWrt's services in a throwaway copy of its root, $1, with the packages of $3 in /tmp.
// It runs none of OpenWrt's boot scripts, and procd is not the first process, so nothing reaches beyond the namespaces.
const openWrtBoot = `
mount -t tmpfs none "$2"
cd "$2"
mkdir upper work root
mount -t overlay -o "lowerdir=$1,upperdir=upper,workdir=work" none root
mount -t proc none root/proc
mount -t sysfs -o ro none root/sys
mount -t bpf none root/sys/fs/bpf
for folder in dev tmp; do mount -t tmpfs none root/$folder; done
cp -a /dev/null /dev/zero /dev/urandom root/dev
ln -s /proc/self/fd/0 root/dev/stdin
mkdir -p root/tmp/run/ubus root/tmp/lock root/tmp/state root/tmp/etc
cp "$3"/meshflow_*_x86_64.ipk root/tmp/meshflow.ipk
cp "$3"/meshflow_*_amd64.tar.gz root/tmp/meshflow.tar.gz
echo OpenWrt >/proc/sys/kernel/hostname
exec chroot root env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -c '
	syslogd -O /tmp/messages
	ubusd &
	until ubus list; do usleep 10000; done 2>/dev/null
	procd &
	ubus wait_for service
	while :; do sleep 1000 & wait; done'`

// An openWrt is a node that runs OpenWrt's userland.
type openWrt struct {
	testbed
	node *mesh.Node
	pid  int // of the process that holds its namespaces
}

// needOpenWrt returns OpenWrt's root file system.
func needOpenWrt(t *testing.T) (root string) {
	root = os.Getenv("OPENWRT_ROOT")
	if root == "" {
		t.Skip("needs OpenWrt's userland in $OPENWRT_ROOT, and Debian has none")
	}
	return root
}

// bootOpenWrt gives the node's mesh interface to netifd, as the network "mesh", behind the stock firewall.
func (tb testbed) bootOpenWrt(n *mesh.Node, root string) openWrt {
	dist := filepath.Join(testenv.ModuleDir(tb), "dist")
	holder, err := n.Spawn("unshare", "--mount", "--uts", "--ipc", "--pid", "--kill-child",
		"sh", "-ec", openWrtBoot, "boot", root, tb.TempDir(), dist)
	tb.check(err)
	r := openWrt{tb, n, holder.Pid}
	tb.Cleanup(func() {
		if tb.Failed() {
			log, _ := r.try("grep -v netifd: /tmp/messages | tail -n 40")
			tb.Log(log)
		}
		_ = holder.End(syscall.SIGKILL) // the first process of a namespace ignores other signals
	})
	r.awaitPrints("ubus list", "service")
	r.write("/etc/config/network", "config interface loopback", "option device lo", "option proto static", "option ipaddr 127.0.0.1/8",
		"config interface mesh", "option device mesh0", "option proto static",
		fmt.Sprintf("option ipaddr %v/16", n.IPv4), fmt.Sprintf("option ip6addr %v/64", n.IPv6))
	r.sh("service firewall start; service network start")
	r.awaitPrints("ifstatus mesh", `"up": true`)
	return r
}

// try runs a script on the router. Its output passes through a file, which a daemon may keep open.
func (r openWrt) try(script string) (string, error) {
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", r.pid))
	if err != nil {
		return "", err
	}
	const wrapper = `[ -e /etc/openwrt_release ] || exit 1; f=$(mktemp); sh -ec "$0" >"$f" 2>&1; status=$?; cat "$f"; rm "$f"; exit $status`
	return r.node.Run("nsenter", "--target", strings.TrimSpace(string(children)), "--mount", "--uts", "--ipc", "--pid", "--root", "--wd",
		"/bin/env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-c", wrapper, script)
}

// sh runs a script that must succeed, and print all parts.
func (r openWrt) sh(script string, parts ...string) string {
	r.Helper()
	out, err := r.try(script)
	r.check(err, contains(out, parts...))
	return out
}

// refuses runs a script that must fail, and print all parts.
func (r openWrt) refuses(script string, parts ...string) {
	r.Helper()
	out, err := r.try(script)
	if err == nil {
		r.Fatalf("%s succeeds: %s", script, out)
	}
	r.check(contains(out, parts...))
}

func (r openWrt) awaitPrints(script string, parts ...string) {
	r.Helper()
	r.await(func() error {
		out, err := r.try(script)
		if err != nil {
			return err
		}
		return contains(out, parts...)
	})
}

func (r openWrt) write(path string, lines ...string) {
	r.Helper()
	r.sh(fmt.Sprintf("cat >%s <<'END'\n%s\nEND", path, strings.Join(lines, "\n")))
}

// upgrade installs the package again under a higher version. With feedScripts, it has those that OpenWrt's build system writes.
func (r openWrt) upgrade(version int, feedScripts bool) {
	r.Helper()
	r.sh(fmt.Sprintf(`cd $(mktemp -d); tar xzf /tmp/meshflow.ipk; mkdir control; tar xzf control.tar.gz -C control
		sed -i 's/^Version: .*/Version: %d/' control/control
		for script in postinst prerm; do
			! %t || printf '#!/bin/sh\n. /lib/functions.sh\ndefault_%%s $0 $@\n' $script >control/$script
		done
		tar czf control.tar.gz -C control .; tar czf new.ipk ./debian-binary ./control.tar.gz ./data.tar.gz
		opkg install new.ipk`, version, feedScripts), "Upgrading meshflow")
}
