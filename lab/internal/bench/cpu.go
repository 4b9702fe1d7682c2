package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/netns"
)

// benchCPU is the one CPU that the generator and the NAPI threads share.
func benchCPU() (set unix.CPUSet) {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(os.Getpid(), &allowed) // failing that, the first
	cpu := 0
	for cpu < 1023 && allowed.Count() > 0 && !allowed.IsSet(cpu) {
		cpu++
	}
	set.Set(cpu)
	return set
}

// enableThreadedNAPI gives an interface its own NAPI thread, and returns the thread's id.
// The thread never preempts the generator, and so gets whole bursts.
func enableThreadedNAPI(end *netns.End) (int, error) {
	if err := end.In.Do(func() error { return writeSysfs("class/net/"+end.Name+"/threaded", "1") }); err != nil {
		return 0, fmt.Errorf("thread the polling of %s: %w", end.Name, err)
	}
	paths, _ := filepath.Glob("/proc/[0-9]*/comm")
	for _, path := range paths {
		if name, _ := os.ReadFile(path); strings.HasPrefix(string(name), "napi/"+end.Name+"-") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			batch := &unix.SchedAttr{Policy: unix.SCHED_BATCH}
			return pid, errors.Join(unix.SchedSetaffinity(pid, new(benchCPU())), unix.SchedSetAttr(pid, batch, 0))
		}
	}
	return 0, errors.New("kernel threads are not visible here: run outside a PID namespace")
}

// writeSysfs writes to the current network namespace's sysfs, through a mount that is attached nowhere.
func writeSysfs(path, value string) error {
	fs, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return err
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(root)
	return os.WriteFile(fmt.Sprintf("/proc/self/fd/%d/%s", root, path), []byte(value), 0)
}

// CPUTime returns how long the threads of some processes have run.
func CPUTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
		total += time.Duration(sumOf(paths, `^(\d+)`))
	}
	return total
}

// Memory returns a process's resident bytes, and those of the BPF maps and programs that it holds.
func Memory(pid int) (resident, bpf int64) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	return statusBytes(pid, "VmRSS"), sumOf(descriptors, `memlock:\s*(\d+)`)
}

// PeakMemory returns the most resident bytes that a process has had.
func PeakMemory(pid int) int64 { return statusBytes(pid, "VmHWM") }

func statusBytes(pid int, field string) int64 {
	return 1024 * sumOf([]string{fmt.Sprintf("/proc/%d/status", pid)}, field+`:\s*(\d+)`)
}

func sumOf(paths []string, pattern string) (sum int64) {
	number := regexp.MustCompile(pattern)
	for _, path := range paths {
		text, _ := os.ReadFile(path) // it may have gone since it was listed
		if m := number.FindSubmatch(text); m != nil {
			n, _ := strconv.ParseInt(string(m[1]), 10, 64)
			sum += n
		}
	}
	return sum
}
