// Package takeover replaces a running olsrd with meshflow, so that the mesh notices nothing.
//
// It listens to olsrd until it knows what that knows, and leaves that in the state files. To the daemon, the
// takeover is then a restart. olsrd is killed, because on any other signal it would withdraw everything.
package takeover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/protocol"
	"meshflow/agent/internal/statefile"
	"meshflow/agent/internal/uplink"
)

// Options say how meshflow is to run.
type Options struct {
	Source   config.Source
	Args     []string // the same, as arguments of `meshflow run`
	Validate func(*config.Config) error
	Progress io.Writer
}

type takeover struct {
	Options
	running  []olsrd
	manager  manager
	config   *config.Config
	listener *listener
}

func (t *takeover) say(format string, args ...any) { fmt.Fprintf(t.Progress, format+"\n", args...) }

// Run can be interrupted by ctx until olsrd is killed. From then on it ends with one daemon or the other running.
func Run(ctx context.Context, o Options) error {
	t := &takeover{Options: o}
	if err := t.prepare(ctx); err != nil {
		return fmt.Errorf("olsrd runs on, and nothing has changed: %w", err)
	}
	if err := t.switchOver(); err != nil {
		t.say("Going back to olsrd.")
		if backErr := t.manager.goBack(); backErr != nil {
			return fmt.Errorf("%w; going back to olsrd has failed too: %w", err, backErr)
		}
		return fmt.Errorf("olsrd runs again: %w", err)
	}
	advice, err := t.manager.keep()
	if err := errors.Join(err, t.listener.layout.RemoveOlsrdRules()); err != nil {
		return fmt.Errorf("meshflow has taken over, but: %w", err)
	}
	t.say("meshflow has taken over. %s", advice)
	return nil
}

func (t *takeover) prepare(ctx context.Context) (err error) {
	if !kernel.MayAdministerNetwork() {
		return errors.New("a takeover needs root: try sudo")
	}
	if err := t.readSettings(); err != nil {
		return err
	}
	if _, err := api.Ask[api.Status](t.config.Instance, api.Request{Command: "status"}); err == nil {
		return errors.New("meshflow is running already: stop it first")
	}
	_, hasHotplug := t.manager.(procd)
	t.listener, err = newListener(t.config, hasHotplug)
	if err != nil {
		return err
	}
	const fisheyeCycle = 8 // distant routers are heard once in so many TCs
	timeout := (fisheyeCycle + 2) * t.config.OLSR.TCInterval
	t.say("The settings are good. Listening to olsrd for up to %v.", timeout)
	if err := t.listener.listen(ctx, t.config, len(t.running), timeout); err != nil {
		return err
	}
	t.describe()
	return t.saveState()
}

func (t *takeover) readSettings() (err error) {
	t.running, err = findOlsrd()
	if err != nil {
		return err
	}
	t.manager, err = chooseManager(t.running, t.Source.Files, t.Args)
	if err != nil {
		return err
	}
	t.Source.Files, err = t.manager.configFiles()
	if err != nil {
		return err
	}
	t.config, err = t.Source.Read()
	if err != nil {
		return err
	}
	for _, warning := range t.config.Warnings {
		t.say("warning: %s", warning)
	}
	return t.Validate(t.config)
}

func (t *takeover) describe() {
	l := t.listener
	neighbors, allNeeded := l.neighbors()
	if allNeeded {
		t.say("Taking over %d routes. These neighbours have good links, and must stay: %v.", len(l.routes), neighbors)
	} else {
		t.say("Taking over %d routes. No link is good, so one of these neighbours must stay: %v.", len(l.routes), neighbors)
	}
	if unknown := l.unknownRoutes(); len(unknown) > 0 {
		t.say("meshflow has not heard of %d of them, such as %v. It keeps those for a minute.", len(unknown), unknown[0])
	}
	for _, added := range l.changes.Added {
		t.say("%s is not in the settings, so it is added until meshflow stops.", added.Name)
	}
}

func (t *takeover) switchOver() (err error) {
	l := t.listener
	for _, o := range t.running {
		err = errors.Join(err, o.kill())
	}
	// Even after a fault, meshflow starts: its stop removes the routes that it has inherited.
	if err := errors.Join(err, l.layout.Inherit(l.routes), t.manager.start()); err != nil {
		return err
	}
	t.say("meshflow runs. Waiting %v to see that the neighbours stay.", l.validity.Round(time.Second))
	return t.awaitNeighbors(l.neighbors())
}

func (t *takeover) saveState() error {
	lock, err := api.Listen(t.config.Instance)
	if err != nil {
		return err
	}
	store := statefile.NewStore(api.Path(t.config.Instance, ""), slog.New(slog.DiscardHandler))
	protocol.SaveState(t.listener.protocol, store)
	uplink.StatesFile(store).Save(t.listener.uplinks)
	interfaces.ChangesFile(store).Save(t.listener.changes)
	if unsaved := store.Unsaved(); len(unsaved) > 0 {
		err = errors.New(unsaved[0].Error)
	}
	return errors.Join(err, lock.Close())
}

// awaitNeighbors believes a link only once the HELLOs from olsrd's time have expired at both ends.
func (t *takeover) awaitNeighbors(wanted []netip.Addr, allNeeded bool) error {
	validity, interval := t.listener.validity, t.config.OLSR.HelloInterval
	if err := t.awaitDaemon(); err != nil {
		return err
	}
	// The daemon counts a saved HELLO's validity from its own start, and rounds it up.
	proven := time.Now().Add(validity + validity/8 + interval)
	deadline := proven.Add(5 * interval)
	for time.Sleep(time.Until(proven)); ; time.Sleep(pollInterval) {
		missing, err := t.missingNeighbors(wanted)
		enough := len(missing) == 0 || !allNeeded && len(missing) < len(wanted)
		switch {
		case err == nil && enough:
			return nil
		case time.Now().Before(deadline):
		case err != nil:
			return fmt.Errorf("meshflow has stopped answering; see its log: %w", err)
		default:
			return fmt.Errorf("the neighbours %v have not returned", missing)
		}
	}
}

const pollInterval = 500 * time.Millisecond

// awaitDaemon gives up early on a daemon that does not even run, since the neighbours will soon drop their links.
func (t *takeover) awaitDaemon() error {
	const runTimeout, readyTimeout = 15 * time.Second, 2 * time.Minute
	for started := time.Now(); ; time.Sleep(pollInterval) {
		_, err := t.missingNeighbors(nil)
		if err == nil {
			return nil
		}
		if waited := time.Since(started); waited > readyTimeout || waited > runTimeout && errors.Is(err, api.ErrNotRunning) {
			return fmt.Errorf("meshflow does not answer; see its log: %w", err)
		}
	}
}

func (t *takeover) missingNeighbors(wanted []netip.Addr) ([]netip.Addr, error) {
	list, err := api.Ask[api.Neighbors](t.config.Instance, api.Request{Command: "neighbors"})
	return slices.DeleteFunc(slices.Clone(wanted), func(main netip.Addr) bool {
		return slices.ContainsFunc(list.Neighbors, func(n api.Neighbor) bool { return n.Address == main && n.ETX != nil })
	}), err
}
