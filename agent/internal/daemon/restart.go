package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"meshflow/agent/internal/config"
)

// programPath keeps symbolic links as they were given, since an upgrade may point one elsewhere.
func programPath() string {
	resolved, _ := os.Executable() // without one, a restart says that it cannot run ""
	named, _ := exec.LookPath(os.Args[0])
	named, err1 := filepath.Abs(named)
	a, err2 := os.Stat(named)
	b, err3 := os.Stat(resolved)
	if errors.Join(err1, err2, err3) != nil || !os.SameFile(a, b) {
		return resolved
	}
	return named
}

// restart becomes the program that is now at the process's path. It returns only if it cannot.
func (p *process) restart(ctx context.Context) error {
	err := p.validateProgram(ctx)
	if err == nil {
		p.log.Info("restarting", "program", p.program)
		err = p.handOver(ctx, func() error { return p.exec(ctx) })
	}
	p.log.Error("cannot restart; carrying on", "program", p.program, "error", err)
	return fmt.Errorf("the daemon carries on, and does not restart as %s: %w", p.program, err)
}

// validateProgram leaves the settings for the new program to judge: it may know newer ones.
func (p *process) validateProgram(ctx context.Context) error {
	if err := p.source.CheckRereadable(); err != nil {
		return err
	}
	const timeout = 15 * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	check := exec.CommandContext(ctx, p.program, slices.Concat(os.Args[1:], []string{"--check"})...)
	check.WaitDelay = time.Second
	settings, err := check.Output()
	if ctx.Err() != nil {
		return fmt.Errorf("it did not check the settings within %v", timeout)
	} else if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		return errors.New(strings.TrimSpace(strings.TrimPrefix(string(exit.Stderr), "meshflow:")))
	} else if err != nil {
		return err
	}
	instance, listeners, err := config.InstanceAndListeners(string(settings))
	if err != nil || instance == "" {
		return errors.Join(errors.New("it does not print its settings as meshflow does"), err)
	}
	if c, err := p.history.OnDisk(); err == nil && p.history.CheckNotReverted(c) == nil {
		if err := p.checkStaysInMesh(c); err != nil {
			return err
		}
	}
	return p.validateHandOver(instance, listeners)
}

func (p *process) exec(ctx context.Context) error {
	if ctx.Err() != nil {
		return errors.New("it was told to stop")
	}
	p.logHandler.Flush()
	// Until the new program handles these signals, they would kill it.
	signal.Ignore(processSignals...)
	defer signal.Notify(p.signals, processSignals...)
	return fmt.Errorf("exec: %w", syscall.Exec(p.program, os.Args, os.Environ()))
}
