package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/api"
	"meshflow/agent/internal/channel"
	"meshflow/agent/internal/config"
	"meshflow/ctrlclient"
)

// A reconfigurable is a service that can apply some settings while it runs.
// A change to any setting that no service names is applied by a hand-over to a new daemon.
type reconfigurable interface {
	LiveSettings() []string // flag names
	Reconfigure(context.Context, *config.Config) error
}

func (d *daemon) reconfigurables() []reconfigurable {
	return []reconfigurable{d.Protocols, d.Interfaces, d.Prober, d.Uplink, d.imports, d.Provision, d.process.logHandler}
}

// Validate finds what would keep a daemon from starting, short of ports in use. It changes nothing.
func Validate(c *config.Config) error {
	if !c.HasMesh() && len(c.SwitchPorts) == 0 {
		return errors.New("no interface to work on: name one with --mesh IF, --babel IF or --switch-port IF")
	}
	if c.Auth.Fault != nil || !c.NeedsTLS() {
		return c.Auth.Fault
	}
	_, err := c.TLS.TLS()
	return err
}

// validateHandOver checks that the next daemon could have the instance and the listeners that it would ask for.
func (p *process) validateHandOver(instance string, listeners []ctrlclient.Target) error {
	if instance != p.config.Instance {
		return fmt.Errorf("the instance cannot change from %q to %q while it runs: stop it first", p.config.Instance, instance)
	}
	return channel.ValidateListeners(listeners, p.config.Listeners)
}

// reload applies the settings as they are now, or keeps the old ones.
func (p *process) reload(ctx context.Context, options api.ReloadOptions) (api.Reload, error) {
	outcome, err := p.applyFiles(ctx, options)
	if err != nil {
		p.configError.Publish(err.Error())
		p.log.Error("cannot reload; the old settings stay", "error", err)
		return outcome, fmt.Errorf("the old settings stay: %w", err)
	}
	p.configError.Publish("")
	p.log.Info("reloaded", "changed", outcome.Changed, "handed_over", outcome.HandedOver)
	return outcome, nil
}

func (p *process) applyFiles(ctx context.Context, options api.ReloadOptions) (outcome api.Reload, err error) {
	c, err := p.readFiles(options)
	if err != nil {
		return outcome, err
	}
	p.logHandler.LogConfigWarnings(c)
	wasUnconfirmed := p.history.RevertAt() != 0
	defer p.scheduleRevert()
	if options.RevertAfterMs > 0 && (wasUnconfirmed || len(p.differences(c)) > 0) {
		if err := p.history.RevertAfter(c, time.Duration(options.RevertAfterMs)*time.Millisecond); err != nil {
			return outcome, err
		}
	}
	outcome, err = p.apply(ctx, c)
	if err != nil && !wasUnconfirmed {
		p.history.Confirm() // the old settings have never gone
	}
	outcome.RevertInSeconds = secondsUntil(p.history.RevertAt())
	return outcome, err
}

func (p *process) readFiles(options api.ReloadOptions) (*config.Config, error) {
	if err := p.source.CheckRereadable(); err != nil {
		return nil, err
	}
	c, err := p.history.OnDisk()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(Validate(c), p.validateHandOver(c.Instance, c.Listeners)); err != nil {
		return nil, err
	}
	if options.Force || options.RevertAfterMs > 0 {
		return c, nil
	}
	if err := p.history.CheckNotReverted(c); err != nil {
		return nil, err
	}
	return c, p.checkStaysInMesh(c)
}

func (p *process) checkStaysInMesh(c *config.Config) error {
	if err := p.daemon.Interfaces.CheckSettings(c); err != nil {
		return fmt.Errorf("mesh = %q: %w; reload with --revert-after or --force if that is meant", c.MeshInterfaces(), err)
	}
	return nil
}

// differences names the settings of c that are not in force.
func (p *process) differences(c *config.Config) []string {
	changed := p.config.Differences(c)
	if c.NeedsTLS() && p.config.NeedsTLS() && channel.DigestCredentials(c) != p.credentials {
		changed = append(changed, "the TLS files")
	}
	return changed
}

// apply puts settings in force, live if it can.
func (p *process) apply(ctx context.Context, c *config.Config) (outcome api.Reload, err error) {
	outcome.Changed = p.differences(c)
	services := p.daemon.reconfigurables()
	outcome.HandedOver = slices.ContainsFunc(outcome.Changed, func(name string) bool { return !isLive(services, name) })
	if outcome.HandedOver {
		return outcome, p.handOver(ctx, func() error { return p.startDaemon(ctx, c, actor.ErrHandOver) })
	}
	if len(outcome.Changed) == 0 {
		services = nil
	}
	for _, service := range services {
		if err := service.Reconfigure(p.daemon.ctx, c); err != nil {
			return outcome, err
		}
	}
	p.config = c
	p.history.Applied(c)
	return outcome, nil
}

// useRenewedCredentials hands over to a new daemon, which ends every connection that rests on a revoked key.
func (p *process) useRenewedCredentials(ctx context.Context) {
	c, err := p.history.InForce()
	if err == nil {
		err = p.handOver(ctx, func() error { return p.startDaemon(ctx, c, actor.ErrHandOver) })
	}
	if err != nil {
		p.log.Error("cannot use the renewed certificate until the next restart", "error", err)
	}
}

func isLive(services []reconfigurable, flag string) bool {
	return slices.ContainsFunc(services, func(s reconfigurable) bool { return slices.Contains(s.LiveSettings(), flag) })
}

// scheduleNetworks waits a little, since netifd makes several changes to bring a network up.
func (p *process) scheduleNetworks() {
	if len(p.config.Devices) > 0 && p.networksDue == nil {
		p.networksDue = time.After(time.Second)
	}
}

// followNetworks gives OpenWrt's networks the devices that they have now. It reads no file, since those may be half edited.
func (p *process) followNetworks(ctx context.Context) {
	c, err := p.history.InForce()
	if err == nil && len(p.differences(c)) > 0 {
		p.log.Info("a network has a new device", "mesh", c.MeshInterfaces())
		p.reloading(func() { _, err = p.apply(ctx, c) })
	}
	if err != nil {
		p.log.Error("cannot follow the networks to their devices", "error", err)
	}
}
