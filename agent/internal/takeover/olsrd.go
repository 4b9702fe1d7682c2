package takeover

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// An olsrd is a running process. A router has one for each address family.
type olsrd struct {
	pid       int
	program   string
	args      []string
	directory string
	unit      string // of systemd, or ""
}

// findOlsrd lists the processes of this network namespace.
func findOlsrd() (found []olsrd, err error) {
	ownNetwork, err := os.Readlink("/proc/self/ns/net")
	if err != nil && !errors.Is(err, os.ErrNotExist) { // a kernel without namespaces has no such link
		return nil, err
	}
	folders, _ := filepath.Glob("/proc/[0-9]*") // the pattern is well formed
	for _, folder := range folders {
		// A process may end meanwhile, and then reads as empty.
		read := func(name string) string {
			text, _ := os.ReadFile(filepath.Join(folder, name))
			return strings.TrimRight(string(text), "\n\x00")
		}
		link := func(name string) string {
			target, _ := os.Readlink(filepath.Join(folder, name))
			return strings.TrimSuffix(target, " (deleted)")
		}
		if read("comm") != "olsrd" || link("ns/net") != ownNetwork || link("exe") == "" {
			continue
		}
		o := olsrd{program: link("exe"), args: strings.Split(read("cmdline"), "\x00")[1:], directory: link("cwd")}
		o.pid, _ = strconv.Atoi(filepath.Base(folder))
		if unit := filepath.Base(read("cgroup")); strings.HasPrefix(unit, "olsrd") && strings.HasSuffix(unit, ".service") {
			o.unit = unit
		}
		found = append(found, o)
	}
	if len(found) == 0 {
		return nil, errors.New("olsrd is not running here, so there is nothing to take over: just start meshflow")
	}
	return found, nil
}

func (o olsrd) configFile() string {
	at := slices.Index(o.args, "-f") + 1
	switch {
	case at == 0 || at == len(o.args):
		return "/etc/olsrd/olsrd.conf"
	case filepath.IsAbs(o.args[at]):
		return o.args[at]
	}
	return filepath.Join(o.directory, o.args[at])
}

// kill gives olsrd no chance to withdraw its routes. It returns once its port is free.
func (o olsrd) kill() error {
	if err := syscall.Kill(o.pid, syscall.SIGKILL); err != nil {
		return fmt.Errorf("end olsrd, process %d: %w", o.pid, err)
	}
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		state, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", o.pid))
		if err != nil || strings.Contains(string(state), ") Z ") {
			return nil
		}
	}
	return fmt.Errorf("olsrd, process %d, does not end", o.pid)
}

// detach starts a program that outlives this one and its terminal, and writes to the same stderr.
func detach(directory, program string, args ...string) (*exec.Cmd, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = directory, os.Stderr, &syscall.SysProcAttr{Setsid: true}
	return cmd, cmd.Start()
}
