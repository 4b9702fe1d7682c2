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
	standIns := map[uint16]int{} // a free port for each held one, on which the addresses must work as well
	for _, target := range targets {
		port, isHeld := int(target.Port), slices.ContainsFunc(held, func(h ctrlclient.Target) bool { return h.Port == target.Port })
		if isHeld {
			port = standIns[target.Port]
		}
		listener, err := net.Listen("tcp", net.JoinHostPort(target.Host, fmt.Sprint(port)))
		if failure, ok := errors.AsType[*net.OpError](err); ok {
			err = failure.Err // without the port, which may be a stand-in
		}
		if err != nil {
			return fmt.Errorf("cannot listen on %v: %w", target, err)
		}
		defer listener.Close() // not before the others, with which it may clash
		if target.Port != 0 {
			standIns[target.Port] = listener.Addr().(*net.TCPAddr).Port
		}
	}
	return nil
}
