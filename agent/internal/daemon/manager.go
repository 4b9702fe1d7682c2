package daemon

import (
	"context"

	"meshflow/internal/systemd"
)

// manager is the process's service manager, if it has one.
var manager = systemd.FromEnvironment()

func (p *process) tellManager(report func() error) {
	if err := report(); err != nil {
		p.log.Warn("cannot report to the service manager", "error", err)
	}
}

// reportReady does so once the datapath is on its interfaces, or is given up.
func (p *process) reportReady() {
	if d := p.daemon; d != nil {
		d.spawn(endless(func(ctx context.Context) {
			if d.plane.call(ctx, func() {}) == nil {
				p.tellManager(manager.Ready)
			}
		}))
	}
}

// reloading has the manager wait while change runs, which may replace the daemon or the program.
func (p *process) reloading(change func()) {
	p.tellManager(manager.Reloading)
	change()
	p.reportReady()
}
