package kernel

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// BPFFS is where pins live.
const BPFFS = "/sys/fs/bpf"

// MountBPFFS mounts the BPF file system unless it is there. Daemons that start
// together take turns by locking lockDir, or each would hide the pins of the last.
func MountBPFFS(lockDir string) error {
	lock, err := os.Open(lockDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	var fs unix.Statfs_t
	if err := errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_EX), unix.Statfs(BPFFS, &fs)); err != nil || uint32(fs.Type) == unix.BPF_FS_MAGIC {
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
