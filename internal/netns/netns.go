// Package netns makes network namespaces for the lab and for tests. They have
// no name, so they vanish with their last user, however that ends.
package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Namespace is a handle on a network namespace.
type Namespace struct{ file *os.File }

const threadNamespace = "/proc/thread-self/ns/net"

// LoopbackIndex is the index of lo in every namespace.
const LoopbackIndex = 1

// New makes a namespace whose loopback interface is up.
func New() (*Namespace, error) {
	var ns *Namespace
	err := runInside(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		ns, err = Open(threadNamespace)
		if err != nil {
			return err
		}
		return netlink.LinkSetUp(device(LoopbackIndex))
	})
	if errors.Is(err, os.ErrPermission) {
		return nil, errors.New("making network namespaces needs root: try sudo")
	}
	return ns, err
}

// Open returns the namespace behind a Path.
func Open(path string) (*Namespace, error) {
	file, err := os.Open(path)
	return &Namespace{file}, err
}

// Path names the namespace to other processes for as long as this handle is open.
func (ns *Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.file.Fd()) }

// FD returns the namespace's file descriptor, for netlink.
func (ns *Namespace) FD() netlink.NsFd { return netlink.NsFd(ns.file.Fd()) }

// Close releases the handle.
func (ns *Namespace) Close() error { return ns.file.Close() }

// Do runs f in the namespace. Sockets that f opens stay there; goroutines that it starts do not.
func (ns *Namespace) Do(f func() error) error {
	return runInside(func() error { return unix.Setns(int(ns.file.Fd()), unix.CLONE_NEWNET) }, f)
}

// Get is Do for a function that returns a value, such as a socket.
func Get[T any](ns *Namespace, f func() (T, error)) (value T, err error) {
	err = ns.Do(func() (err error) {
		value, err = f()
		return err
	})
	return value, err
}

// runInside runs f on a thread that enter has moved to another namespace, and moves the thread back.
func runInside(enter, f func() error) (err error) {
	runtime.LockOSThread()
	original, err := os.Open(threadNamespace)
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot return to its namespace stays locked, and ends with its goroutine.
		if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 || unix.Setns(int(original.Fd()), unix.CLONE_NEWNET) == nil {
			runtime.UnlockOSThread()
		}
		_ = original.Close() // only read
	}()
	if err := enter(); err != nil {
		return fmt.Errorf("enter a network namespace: %w", err)
	}
	return f()
}

// Start starts cmd in the namespace. It is killed when this process ends, and does not get the terminal's Ctrl-C.
func (ns *Namespace) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	return ns.Do(cmd.Start)
}

// Run runs a command in the namespace and returns all that it printed.
func (ns *Namespace) Run(name string, args ...string) (string, error) {
	var out strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := ns.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return out.String(), fmt.Errorf("%s: %w: %s", cmd, err, strings.TrimSpace(out.String()))
	}
	return out.String(), nil
}

// Sysctl sets values below /proc/sys/net, given as pairs of path and value.
func (ns *Namespace) Sysctl(pairs ...string) error {
	return ns.Do(func() error {
		for i := 0; i < len(pairs); i += 2 {
			if err := os.WriteFile("/proc/sys/net/"+pairs[i], []byte(pairs[i+1]), 0); err != nil {
				return err
			}
		}
		return nil
	})
}
