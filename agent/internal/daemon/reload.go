package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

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
	return []reconfigurable{d.Protocols, d.Prober, d.Uplink, d.process.logHandler}
}

// Validate finds what would keep a daemon from starting, short of ports in use. It changes nothing.
func Validate(c *config.Config) error {
	if len(c.Mesh)+len(c.SwitchPorts) == 0 {
		return errors.New("no interface to work on: name one with --mesh IF or --switch-port IF")
	}
	if !c.NeedsTLS() {
		return nil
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
func (p *process) reload(ctx context.Context) (api.Reload, error) {
	outcome, err := p.applySettings(ctx)
	if err != nil {
		p.configError.Publish(err.Error())
		p.log.Error("cannot reload; the old settings stay", "error", err)
		return outcome, fmt.Errorf("the old settings stay: %w", err)
	}
	p.configError.Publish("")
	p.log.Info("reloaded", "changed", outcome.Changed, "handed_over", outcome.HandedOver)
	return outcome, nil
}

func (p *process) applySettings(ctx context.Context) (outcome api.Reload, err error) {
	if err := p.source.CheckRereadable(); err != nil {
		return outcome, err
	}
	c, err := p.source.Read()
	if err != nil {
		return outcome, err
	}
	if err := errors.Join(Validate(c), p.validateHandOver(c.Instance, c.Listeners)); err != nil {
		return outcome, err
	}
	p.logHandler.LogConfigWarnings(c)
	outcome.Changed = p.config.Differences(c)
	if c.NeedsTLS() && p.config.NeedsTLS() && channel.DigestCredentials(c) != p.credentials {
		outcome.Changed = append(outcome.Changed, "the TLS files")
	}
	if len(outcome.Changed) == 0 {
		return outcome, nil
	}
	services := p.daemon.reconfigurables()
	outcome.HandedOver = slices.ContainsFunc(outcome.Changed, func(name string) bool { return !isLive(services, name) })
	if outcome.HandedOver {
		return outcome, p.handOver(ctx, func() error { return p.startDaemon(ctx, c, actor.ErrHandOver) })
	}
	for _, service := range services {
		if err := service.Reconfigure(p.daemon.ctx, c); err != nil {
			return outcome, err
		}
	}
	p.config = c
	return outcome, nil
}

func isLive(services []reconfigurable, flag string) bool {
	return slices.ContainsFunc(services, func(s reconfigurable) bool { return slices.Contains(s.LiveSettings(), flag) })
}
