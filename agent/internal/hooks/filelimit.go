package hooks

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// filesToLoad is about twice the descriptors that loading the datapath holds at its peak.
const filesToLoad = 128

// explainFileLimit names the limit of open files if that is why loading or attaching
// BPF programs has failed. Any other error, and nil, come back as they are.
//
// When a call fails, cilium/ebpf probes for the kernel feature behind it. Without a free
// descriptor the probe fails too, and the error then says that the kernel is too old.
func explainFileLimit(err error) error {
	var limit unix.Rlimit
	if err == nil || unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return err
	}
	advice := fmt.Sprintf("the limit of %d open files is too low; raise it with `ulimit -n` or systemd's LimitNOFILE", limit.Cur)
	switch {
	case errors.Is(err, unix.EMFILE):
		return fmt.Errorf("%s: %w", advice, err)
	case errors.Is(err, ebpf.ErrNotSupported) && fewFilesLeft(limit.Cur):
		return fmt.Errorf("%s: %w", advice, unix.EMFILE)
	}
	return err
}

// fewFilesLeft asks about each descriptor, because listing /proc/self/fd would need one.
func fewFilesLeft(limit uint64) bool {
	free := 0
	for fd := uint64(0); fd < limit && free < filesToLoad; fd++ {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
		if errors.Is(err, unix.EBADF) {
			free++
		}
	}
	return free < filesToLoad
}
