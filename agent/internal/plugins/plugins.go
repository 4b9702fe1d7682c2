// Package plugins runs what stands in for olsrd's plugins: jsoninfo, txtinfo, netjson, nameservice and watchdog,
// and the metrics beside them. Packages status and names have their formats. No trouble here stops the daemon.
package plugins

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/status"
)

// Inputs are what the plugins take from other services.
type Inputs struct {
	Version string
	Started time.Time // the process
	OLSR    olsrv1.Access
	Listen  func(olsrv1.Listener)
	// Readings takes the figures for the metrics.
	Readings func(context.Context) (*status.Readings, error)
}

// Plugins are those that the settings ask for.
type Plugins struct {
	in          Inputs
	config      *config.Config
	log         *slog.Logger
	tasks       []func(context.Context)
	files       []*sharedFile
	routerNames actor.Feed[map[netip.Addr]string] // by main address
}

// New must come before OLSR runs.
func New(c *config.Config, log *slog.Logger, store *statefile.Store, in Inputs) *Plugins {
	p := &Plugins{in: in, config: c, log: log}
	p.addInfoServers()
	if c.Tools.Names.Enabled() {
		p.addNameService(store)
	}
	if c.Tools.WatchdogFile != "" {
		file := p.share(c.Tools.WatchdogFile)
		p.tasks = append(p.tasks, func(ctx context.Context) { p.feedWatchdog(ctx, file) })
	}
	return p
}

// Run serves until ctx ends.
func (p *Plugins) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for _, task := range p.tasks {
		running.Go(func() { task(ctx) })
	}
}

// share returns a file whose failures Unsaved shows.
func (p *Plugins) share(path string) *sharedFile {
	file := &sharedFile{path: path}
	p.files = append(p.files, file)
	return file
}

// Unsaved lists the files for other programs that could not be written.
func (p *Plugins) Unsaved() (unsaved []api.UnsavedFile) {
	for _, file := range p.files {
		if err := file.failure(); err != nil {
			unsaved = append(unsaved, api.UnsavedFile{Path: file.path, Error: err.Error()})
		}
	}
	return unsaved
}

// NameOf returns the name that a router, this one included, announces for itself, or "".
func (p *Plugins) NameOf(main netip.Addr) string { return p.routerNames.Latest()[main] }

// feedWatchdog writes the time whenever OLSR's goroutine has answered.
func (p *Plugins) feedWatchdog(ctx context.Context, file *sharedFile) {
	for p.in.OLSR(ctx, func(*olsrv1.Protocol) {}) == nil {
		if _, err := file.update(fmt.Sprintln(time.Now().Unix())); err != nil {
			p.log.Error("cannot write the watchdog file; trying on", "error", err)
		}
		if !actor.Sleep(ctx, p.config.Tools.WatchdogInterval) {
			return
		}
	}
}
