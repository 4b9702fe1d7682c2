package kernel

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Where the kernel has pinned BPF objects, and its network settings.
const (
	BPFFS     = "/sys/fs/bpf"
	SysctlDir = "/proc/sys/net/"
)

// MountBPFFS mounts the BPF file system unless it is there. Daemons that start
// together take turns by locking lockDir, or each would hide the pins of the last.
func MountBPFFS(lockDir string) error {
	lock, err := os.Open(lockDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	var fs unix.Statfs_t
	err = errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_EX), unix.Statfs(BPFFS, &fs))
	if err != nil || uint32(fs.Type) == unix.BPF_FS_MAGIC {
		return err
	}
	if err := unix.Mount("bpf", BPFFS, "bpf", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700"); err != nil {
		return fmt.Errorf("mount %s: %w", BPFFS, err)
	}
	return nil
}

// MayAdministerNetwork reports whether the process has CAP_NET_ADMIN.
func MayAdministerNetwork() bool {
	var data [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0])
	return err == nil && data[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

// Uptime returns the machine's. Unlike the time of day, it does not jump between one daemon and the next.
func Uptime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) // every kernel has this clock
	return time.Duration(t.Nano())
}
