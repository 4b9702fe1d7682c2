package hooks

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"meshflow/internal/testenv"
)

func TestALowFileLimitIsNotTakenForAnOldKernel(t *testing.T) {
	oldKernel := fmt.Errorf("prealloc maps %w (requires >= v4.6)", ebpf.ErrNotSupported)
	if got := explainFileLimit(oldKernel); !errors.Is(got, oldKernel) {
		t.Errorf("with files to spare: %v", got)
	}

	var before unix.Rlimit
	testenv.Check(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &before))
	testenv.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 32, Max: before.Max}))
	t.Cleanup(func() { testenv.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &before)) })
	for _, err := range []error{oldKernel, fmt.Errorf("map create: %w", unix.EMFILE)} {
		got := explainFileLimit(err).Error()
		if !strings.Contains(got, "limit of 32 open files") || strings.Contains(got, "v4.6") {
			t.Errorf("%q is explained as %q", err, got)
		}
	}
	for _, err := range []error{nil, unix.EPERM} {
		if got := explainFileLimit(err); fmt.Sprint(got) != fmt.Sprint(err) {
			t.Errorf("%v is explained as %q", err, got)
		}
	}
}
