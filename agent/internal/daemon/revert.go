package daemon

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/rollback"
)

// This file returns to earlier settings: after `reload --revert-after`, and when a daemon finds its files refused after a crash.

// settingsAtStart takes what is on disk, or why that is refused. It returns the settings to start with.
func (p *process) settingsAtStart(onDisk *config.Config, refusal error) (*config.Config, error) {
	defer p.scheduleRevert()
	// The new settings may be why the last daemon has crashed, so they get no further start once their time is up.
	if at := p.history.RevertAt(); at != 0 && at <= kernel.Uptime() {
		p.history.Revert()
	}
	if refusal == nil {
		refusal = p.history.CheckNotReverted(onDisk)
	}
	if refusal == nil {
		return onDisk, nil
	}
	c, err := p.history.InForce()
	if err == nil {
		err = Validate(c)
	}
	switch {
	case err == nil:
		p.configError.Publish(refusal.Error())
		p.log.Error("cannot use the config files; the last daemon's settings stay", "error", refusal)
		return c, nil
	case errors.Is(refusal, rollback.ErrReverted) && onDisk != nil: // which is better than no daemon
		return onDisk, nil
	}
	return nil, refusal
}

// scheduleRevert follows each change of the time at which the previous settings return.
func (p *process) scheduleRevert() {
	at := p.history.RevertAt()
	p.revertAt.Publish(at)
	p.revertDue = nil
	if at != 0 {
		p.revertDue = time.After(at - kernel.Uptime())
	}
}

// secondsUntil takes an uptime, and returns 0 only for 0.
func secondsUntil(at time.Duration) int64 {
	if at == 0 {
		return 0
	}
	return int64(max(math.Ceil((at - kernel.Uptime()).Seconds()), 1))
}

func (p *process) revert(ctx context.Context) {
	const retryInterval = 5 * time.Second
	c, err := p.history.Previous()
	var outcome api.Reload
	if err == nil {
		outcome, err = p.apply(ctx, c)
	}
	if err != nil {
		p.log.Error("cannot revert to the old settings; trying on", "error", err)
		p.revertDue = time.After(retryInterval)
		return
	}
	p.history.Revert()
	p.scheduleRevert()
	p.configError.Publish(rollback.ErrReverted.Error())
	p.log.Warn("the new settings were not confirmed, so the old ones are back", "changed", outcome.Changed)
}

func (p *process) confirm() (api.Confirm, error) {
	waited := p.history.Confirm()
	p.scheduleRevert()
	if waited {
		p.log.Info("the new settings are confirmed")
	} else if p.configError.Latest() == rollback.ErrReverted.Error() {
		return api.Confirm{}, fmt.Errorf("it is too late: %w", rollback.ErrReverted)
	}
	return api.Confirm{Confirmed: waited}, nil
}
