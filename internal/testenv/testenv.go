// Package testenv gives tests what they need from the machine. Whatever is
// missing skips the test, or fails it under CI=true without -short.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

func skipOrFail(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" && !testing.Short() {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Root requires the privilege to make namespaces and load BPF programs.
// It skips under -short, so that the quick tests are the same for every user.
func Root(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("needs root, which -short does not use")
	}
	if os.Geteuid() != 0 {
		skipOrFail(t, "needs root")
	}
}

// Tools requires programs on PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			skipOrFail(t, "needs %s; `make test` installs it", name)
		}
	}
}

// ModuleDir returns the folder that holds go.mod.
func ModuleDir(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("no go.mod above the working directory")
	return ""
}

// Shared returns the path of third-party test data, which lies in a folder
// named shared beside the checkout.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(ModuleDir(t), "..", "shared", name)
	if _, err := os.Stat(path); err != nil {
		skipOrFail(t, "needs third-party data in ../shared/%s", name)
	}
	return path
}

// Eventually polls until check succeeds, and fails the test with check's last
// error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	const timeout = time.Minute
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", timeout, err)
		}
		time.Sleep(pause)
	}
}

// Check fails the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
