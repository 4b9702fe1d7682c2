package systemd

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"meshflow/internal/testenv"
)

// listen plays the manager, and returns a function that takes what has arrived.
func listen(t *testing.T, name string) func() []string {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	testenv.Check(t, unix.Bind(fd, &unix.SockaddrUnix{Name: name}))
	t.Setenv("NOTIFY_SOCKET", name)
	return func() (messages []string) {
		for buffer := make([]byte, 256); ; {
			n, err := unix.Read(fd, buffer)
			if err != nil {
				return messages
			}
			messages = append(messages, string(buffer[:n]))
		}
	}
}

func TestReportsReachNamedAndAbstractSockets(t *testing.T) {
	for _, name := range []string{filepath.Join(t.TempDir(), "s"), fmt.Sprint("@meshflow-test-", os.Getpid())} {
		arrived := listen(t, name)
		m := FromEnvironment()
		for _, report := range []func() error{m.Ready, m.Reloading, m.Stopping} {
			testenv.Check(t, report())
		}
		got := strings.Join(arrived(), "|")
		if !regexp.MustCompile(`^READY=1\|RELOADING=1\nMONOTONIC_USEC=\d+\|STOPPING=1$`).MatchString(got) {
			t.Errorf("%s got %q", name, got)
		}
	}
}

func TestTheWatchdogIsPingedOnlyWhenDue(t *testing.T) {
	arrived := listen(t, filepath.Join(t.TempDir(), "s"))
	const hour = "3600000000"
	for _, c := range []struct {
		microseconds, pid string
		pings             int
	}{{hour, "", 1}, {hour, fmt.Sprint(os.Getpid()), 1}, {hour, "0", 0}, {"", "", 0}, {"-1", "", 0}} {
		t.Setenv("WATCHDOG_USEC", c.microseconds)
		t.Setenv("WATCHDOG_PID", c.pid)
		m := FromEnvironment()
		m.Alive()
		m.Alive()
		if got := arrived(); !slices.Equal(got, slices.Repeat([]string{"WATCHDOG=1"}, c.pings)) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAManagerThatDoesNotReadHoldsUpNoPing(t *testing.T) {
	arrived := listen(t, filepath.Join(t.TempDir(), "s"))
	t.Setenv("WATCHDOG_USEC", "1")
	m := FromEnvironment()
	const pings = 5000
	for range pings {
		m.Alive()
	}
	if n := len(arrived()); n == 0 || n == pings {
		t.Errorf("%d of %d pings arrived, so the queue was never full", n, pings)
	}
}

func TestReportsFollowInOrderOnceTheManagerReadsAgain(t *testing.T) {
	arrived := listen(t, filepath.Join(t.TempDir(), "s"))
	t.Setenv("WATCHDOG_USEC", "")
	m := FromEnvironment()
	for range 5000 {
		if m.send("STATUS=filling the queue") != nil {
			break
		}
	}
	if m.Reloading() == nil || m.Ready() == nil {
		t.Fatal("a full queue is not reported")
	}
	arrived()
	m.Alive()
	got := arrived()
	if len(got) != 2 || !strings.HasPrefix(got[0], "RELOADING=1") || got[1] != "READY=1" {
		t.Errorf("got %q", got)
	}
}
