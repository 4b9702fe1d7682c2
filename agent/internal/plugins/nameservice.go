package plugins

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"meshflow/agent/internal/actor"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/names"
	"meshflow/agent/internal/protocol/olsrv1"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/textfile"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

const (
	maxNameMessages = 256 // that wait; further ones are dropped, and come again
	// The files follow a change after a moment, but not so often that dnsmasq's cache is never warm.
	namesDelay, namesHoldDown = time.Second, 5 * time.Second
	namesRefresh              = 30 * time.Second // for what changes without a message: expiry, aliases, links
	firstAnnouncement         = 2 * time.Second  // after a neighbour has appeared; the gaps then double
)

// A nameService stands in for olsrd's nameservice plugin. One goroutine announces; another learns and writes.
type nameService struct {
	*Plugins
	settings *config.Names
	file     *statefile.File[names.Directory]
	heard    chan wire.Message

	directory                       names.Directory
	hosts, services, resolv, latLon *sharedFile
	added                           string // the last good reading of names-add-hosts
	addedFailing                    bool
}

func (p *Plugins) addNameService(store *statefile.Store) {
	s := &p.config.Tools.Names
	n := &nameService{
		Plugins: p, settings: s, file: statefile.Open[names.Directory](store, ".names"), heard: make(chan wire.Message, maxNameMessages),
		hosts: p.share(s.HostsFile), services: p.share(s.ServicesFile), resolv: p.share(s.ResolvFile), latLon: p.share(s.LatLonFile),
	}
	p.in.Listen(n.hear)
	p.tasks = append(p.tasks, n.learn)
	if s.Announces() {
		p.tasks = append(p.tasks, n.announce)
	}
}

// hear runs on OLSR's goroutine, and never waits.
func (n *nameService) hear(_ *olsrv1.Protocol, m olsr.Overheard) {
	if m.Type == names.MessageType {
		m.Body = slices.Clone(m.Body)
		actor.TrySend(n.heard, m.Message)
	}
}

// announce starts with short gaps, so that a router that has just joined is soon known.
func (n *nameService) announce(ctx context.Context) {
	least := min(firstAnnouncement, n.settings.Interval)
	warned := map[netip.Addr]bool{}
	for gap := least; actor.Sleep(ctx, gap-rand.N(gap/4)); {
		flooded := false
		_ = n.in.OLSR(ctx, func(p *olsrv1.Protocol) { // Sleep sees the end too
			for _, s := range p.Speakers {
				records, notOwned := n.ownRecords(p, s)
				for _, a := range notOwned {
					if !warned[a] {
						n.log.Warn("a name or DNS server is not announced: "+
							"its address is neither this router's nor in a network that it announces", "address", a)
					}
					warned[a] = true
				}
				flooded = n.flood(s, records) || flooded
			}
		})
		gap = min(2*gap, n.settings.Interval)
		if !flooded {
			gap = least
		}
	}
}

// flood reports whether there was a neighbour to tell.
func (n *nameService) flood(s *olsrv1.Speaker, records []names.Record) bool {
	if !slices.ContainsFunc(s.Links(), func(l olsr.Link) bool { return l.State == wire.LinkSymmetric }) {
		return false
	}
	for _, body := range names.Encode(records) {
		if err := s.Flood(names.MessageType, n.settings.Validity, body, time.Now()); err != nil {
			n.log.Warn("cannot announce names", "error", err)
		}
	}
	return true
}

// ownRecords returns what to announce in a speaker's family, and the addresses that the router may not speak for.
func (n *nameService) ownRecords(p *olsrv1.Protocol, s *olsrv1.Speaker) (records []names.Record, notOwned []netip.Addr) {
	main, local := s.Main(), p.Interfaces.LocalAddresses()
	claim := func(kind names.Kind, a netip.Addr, text string) {
		announced := func(network netip.Prefix) bool { return network.Contains(a) && !olsr.IsDefault(network) }
		switch {
		case a.Is4() != main.Is4():
		case a.IsUnspecified() || a == main:
			records = append(records, names.Record{Kind: kind, Addr: main, Text: text})
		case slices.Contains(local, a) || slices.ContainsFunc(p.Networks, announced):
			records = append(records, names.Record{Kind: kind, Addr: a, Text: text})
		default:
			notOwned = append(notOwned, a)
		}
	}
	for _, h := range n.settings.Hosts {
		claim(names.Host, cmp.Or(h.Addr, main), h.Name)
	}
	for _, server := range n.settings.DNSServers {
		claim(names.DNSServer, server, "")
	}
	for _, service := range n.settings.Services {
		records = append(records, names.Record{Kind: names.Service, Text: service})
	}
	if place := n.settings.Position; place != "" {
		isDefault := func(network netip.Prefix) bool { return olsr.IsDefault(network) && network.Addr().Is4() == main.Is4() }
		routes := olsr.Snapshot{Main: main, Routes: s.Routes()}
		records = append(records, names.PositionRecord(place, slices.ContainsFunc(p.Networks, isDefault), routes.Gateway()))
	}
	return records, notOwned
}

func (n *nameService) learn(ctx context.Context) {
	n.directory = n.file.Load()
	var published time.Time
	due, unpublished := time.NewTimer(0), false
	for {
		select {
		case <-ctx.Done():
			if actor.HandingOver(ctx) {
				n.file.Save(n.directory)
			} else {
				n.file.Remove()
			}
			return
		case m := <-n.heard:
			changed, err := n.directory.Learn(&m, kernel.Uptime())
			if err != nil {
				n.log.Warn("refused a name from the mesh", "router", m.Originator, "error", err)
			}
			if changed && !unpublished {
				unpublished = true
				due.Reset(max(namesDelay, namesHoldDown-time.Since(published)))
			}
		case <-due.C:
			n.directory.Expire(kernel.Uptime())
			n.publish(ctx)
			if unpublished { // in case of a crash
				n.file.Save(n.directory)
			}
			published, unpublished = time.Now(), false
			due.Reset(namesRefresh)
		}
	}
}

func (n *nameService) publish(ctx context.Context) {
	snapshot := names.Snapshot{Directory: &n.directory}
	err := n.in.OLSR(ctx, func(p *olsrv1.Protocol) {
		for _, s := range p.Speakers {
			own, _ := n.ownRecords(p, s)
			snapshot.Families = append(snapshot.Families, names.Family{Snapshot: s.Snapshot(time.Now()), Own: own})
		}
	})
	if err != nil {
		return
	}
	n.routerNames.Publish(snapshot.RouterNames())
	n.write(n.services, snapshot.Services)
	n.write(n.resolv, snapshot.Resolv)
	n.write(n.latLon, snapshot.LatLon)
	if n.write(n.hosts, func() string { return snapshot.Hosts(n.settings.Suffix, n.addedHosts()) }) && n.settings.SighupPIDFile != "" {
		if err := sendSIGHUP(n.settings.SighupPIDFile); err != nil {
			n.log.Warn("cannot tell the DNS server of the new hosts file", "error", err)
		}
	}
}

// write reports whether the file has changed.
func (n *nameService) write(file *sharedFile, render func() string) bool {
	if file.path == "" {
		return false
	}
	content := render()
	if content == "" {
		return false
	}
	written, err := file.update(content)
	if err != nil {
		n.log.Error("cannot write a file of the name service; trying on", "error", err)
	}
	return written
}

func (n *nameService) addedHosts() string {
	if n.settings.AddHosts == "" {
		return ""
	}
	text, err := readRegular(n.settings.AddHosts, 1<<20)
	if err == nil {
		n.added = text
	} else if !n.addedFailing {
		n.log.Warn("cannot read names-add-hosts; trying on", "error", err)
	}
	n.addedFailing = err != nil
	return n.added
}

// readRegular refuses a pipe, on which it might wait for ever.
func readRegular(path string, limit int) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	text, err := textfile.Read(path, limit)
	return string(text), err
}

func sendSIGHUP(pidFile string) error {
	text, err := readRegular(pidFile, 4096)
	if err != nil {
		return err
	}
	first, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
	pid, err := strconv.ParseInt(strings.TrimSpace(first), 10, 32)
	if err != nil || pid <= 1 { // those would signal init, or whole groups
		return fmt.Errorf("%s does not start with the id of a process other than init", pidFile)
	}
	if err := syscall.Kill(int(pid), syscall.SIGHUP); err != nil {
		return fmt.Errorf("signal process %d of %s: %w", pid, pidFile, err)
	}
	return nil
}
