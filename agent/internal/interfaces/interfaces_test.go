package interfaces

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"meshflow/agent/internal/agenttest"
	"meshflow/agent/internal/kernel"
	"meshflow/internal/netns"
	"meshflow/internal/testenv"
)

func TestAnInterfaceThatComesLateIsPublishedAndMissedOnlyOnce(t *testing.T) {
	ns := testenv.QuietNamespace(t)
	var log strings.Builder
	var m *Monitor
	testenv.Check(t, ns.Do(func() (err error) {
		m, err = Open(agenttest.Config(t, "--mesh late --mesh never"), slog.New(slog.NewTextHandler(&log, nil)), agenttest.Store(t))
		return err
	}))
	defer m.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	changed, neighbors := m.Changes(kernel.InterfacesChanged), m.Changes(kernel.NeighborsChanged)
	var running sync.WaitGroup // as Run does, but with the scans inside the namespace
	running.Go(func() { _ = m.watcher.Run(ctx, m.notify, func(kernel.Station) {}) })
	running.Go(func() { _ = ns.Do(func() error { m.rescan(ctx, changed); return nil }) })

	late := &netns.End{In: ns, Name: "late"}
	testenv.Check(t, netns.Connect(late, &netns.End{In: ns, Name: "peer"}))
	testenv.Check(t, late.AddAddresses(netip.MustParsePrefix("10.0.0.1/24")))
	testenv.Eventually(t, func() error {
		table := m.Tables.Latest()
		if !table.ByName["late"].Up || !slices.Contains(table.LocalAddresses(), netip.MustParseAddr("10.0.0.1")) {
			return fmt.Errorf("the interface is %+v", table.ByName["late"])
		}
		return nil
	})
	cancel()
	running.Wait()
	if strings.Count(log.String(), "interface=never") != 1 || len(neighbors) > 0 {
		t.Errorf("%d changes of neighbours; the log:\n%s", len(neighbors), &log)
	}
}
