package kernel

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"
)

// ReleaseMemory is for after a job that runs once, such as loading the
// datapath. It returns the garbage, and unmaps the program's own file, of which
// such a job has touched most. The pages in use fault back in.
func ReleaseMemory() {
	debug.FreeOSMemory()
	smaps, _ := os.ReadFile("/proc/self/smaps") // without it, they stay
	var start, end uintptr
	readOnlyFile := false
	for line := range strings.Lines(string(smaps)) {
		switch words := strings.Fields(line); {
		case len(words) >= 5 && !strings.HasSuffix(words[0], ":"):
			_, err := fmt.Sscanf(words[0], "%x-%x", &start, &end)
			readOnlyFile = err == nil && (words[1] == "r--p" || words[1] == "r-xp") && words[4] != "0"
		case readOnlyFile && len(words) > 1 && words[0] == "Anonymous:" && words[1] == "0": // relocations would be lost
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
		}
	}
}
