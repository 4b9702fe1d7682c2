package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"meshflow/agent/internal/config"
	"meshflow/ctrlclient"
)

// Vet finds what would keep a daemon from starting, short of ports in use. It changes nothing.
func Vet(c *config.Config) error {
	if len(c.Mesh)+len(c.SwitchPorts) == 0 {
		return errors.New("no interface to work on: name one with --mesh IF or --switch-port IF")
	}
	if !c.NeedsTLS() {
		return nil
	}
	_, err := c.TLS.TLS()
	return err
}

// vetClaims checks what a successor would need for itself.
func (p *process) vetClaims(instance string, listeners []ctrlclient.Target) error {
	if instance != p.config.Instance {
		return fmt.Errorf("the instance cannot change from %q to %q while it runs: stop it first", p.config.Instance, instance)
	}
	return vetListeners(listeners, p.config.Listeners)
}

// vetListeners tries the listeners out. The ports of held are about to be given up.
func vetListeners(targets, held []ctrlclient.Target) error {
	for _, target := range targets {
		port := target.Port
		if slices.ContainsFunc(held, func(h ctrlclient.Target) bool { return h.Port == port }) {
			port = 0 // the address must still be this router's
		}
		listener, err := net.Listen("tcp", net.JoinHostPort(target.Host, fmt.Sprint(port)))
		if err != nil {
			return fmt.Errorf("cannot listen on %v: %w", target, err)
		}
		defer listener.Close() // not before the others, with which it may clash
	}
	return nil
}
