package plugins

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/names"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/testenv"
)

func TestTheWatchdogFileStandsStillWithOLSR(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := config.New()
		c.Tools.WatchdogFile = filepath.Join(t.TempDir(), "alive")
		calls := make(actor.Calls)
		access := func(ctx context.Context, _ func(*olsrv1.Protocol)) error { return calls.Call(ctx, func() {}) }
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go New(c, agenttest.Log, agenttest.Store(t), Inputs{OLSR: access}).Run(ctx)
		for range 2 {
			(<-calls)()
			answered := fmt.Sprintln(time.Now().Unix())
			time.Sleep(time.Minute)
			if text, err := os.ReadFile(c.Tools.WatchdogFile); string(text) != answered {
				t.Errorf("a minute after OLSR last answered, at %s, the file has %q, %v", answered, text, err)
			}
		}
	})
}

func TestClientsOfOneSecondShareASnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cache recent[int]
		taken := 0
		for range 100 {
			_, _ = cache.get(func() (*int, error) { taken++; return &taken, nil })
			time.Sleep(30 * time.Millisecond)
		}
		if taken != 3 {
			t.Errorf("%d snapshots in three seconds", taken)
		}
	})
}

func TestSharedFilesChangeInPlaceAndOnlyWhenTheyMust(t *testing.T) {
	dir := t.TempDir()
	target, link, pipe := filepath.Join(dir, "target"), filepath.Join(dir, "link"), filepath.Join(dir, "pipe")
	testenv.Check(t, os.WriteFile(target, []byte("a long first text"), 0o600))
	testenv.Check(t, errors.Join(os.Symlink(target, link), syscall.Mkfifo(pipe, 0o600)))
	for _, step := range []struct {
		path, content, readFrom string
		written                 bool
	}{{link, "one", target, true}, {link, "one", target, false}, {link, "two", target, true}, {pipe, "three", pipe, true}} {
		written, err := overwrite(step.path, step.content)
		testenv.Check(t, err)
		if text, _ := os.ReadFile(step.readFrom); written != step.written || string(text) != step.content {
			t.Errorf("%+v: written %v, and reads %q", step, written, text)
		}
	}
	folder := sharedFile{path: dir}
	_, first := folder.update("x")
	if _, second := folder.update("x"); first == nil || second != nil {
		t.Errorf("writing to a folder gives %v, then %v", first, second)
	}
}

func TestSIGHUPGoesToOnlyTheProcessNamed(t *testing.T) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP) // or under nohup the child would ignore it too
	defer signal.Reset(syscall.SIGHUP)
	server, path := exec.CommandContext(t.Context(), "sleep", "60"), filepath.Join(t.TempDir(), "pid")
	testenv.Check(t, server.Start())
	for _, text := range []string{"", "dnsmasq", "99999999999"} {
		testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
		if err := sendSIGHUP(path); err == nil || !strings.Contains(err.Error(), "does not start with the id") {
			t.Errorf("%q gives %v", text, err)
		}
	}
	testenv.Check(t, os.WriteFile(path, fmt.Appendf(nil, "\ufeff %d\r\nmore\r\n", server.Process.Pid), 0o600))
	testenv.Check(t, sendSIGHUP(path))
	if err := server.Wait(); !strings.Contains(fmt.Sprint(err), "hangup") {
		t.Errorf("the process ended with %v", err)
	}
}

func TestListenAddressesDoNotClash(t *testing.T) {
	ip := netip.MustParseAddr
	got := listenAddresses([]config.Endpoint{
		{Port: 1}, {Port: 1, Addr: ip("0.0.0.0")}, {Port: 1, Addr: ip("::1")}, {Port: 2, Addr: ip("10.0.0.1")},
	})
	if fmt.Sprint(got) != "[[::1]:1 0.0.0.0:1 10.0.0.1:2]" {
		t.Error(got)
	}
}

func TestReleasedNamesOpenWhole(t *testing.T) {
	agenttest.RoundTrip(t, ".names", func(from, to *statefile.Store) {
		statefile.Open[names.Directory](to, ".names").Save(statefile.Open[names.Directory](from, ".names").Load())
	})
}
