package daemon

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

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/config"
	"meshflow/agent/internal/names"
	"meshflow/agent/internal/statefile"
	"meshflow/internal/textfile"
	"meshflow/olsr"
	"meshflow/olsr/wire"
)

const (
	maxNameMessages = 256 // that wait; further ones are dropped, and come again
	// The files follow news after a moment, but not so often that dnsmasq's cache is never warm.
	namesSettle, namesHoldDown = time.Second, 5 * time.Second
	namesRefresh               = 30 * time.Second // for what changes without a message: expiry, aliases, links
	firstAnnouncement          = 2 * time.Second  // after a neighbour has appeared; the gaps then double
)

// A nameService stands in for olsrd's nameservice plugin. One goroutine announces; another learns and writes.
type nameService struct {
	*daemon
	settings  *config.Names
	statePath string
	heard     chan wire.Message

	directory                       names.Directory
	hosts, services, resolv, latLon *sharedFile
	added                           string // the last good reading of names-add-hosts
	addedFailing                    bool
}

func (d *daemon) startNames() {
	s := &d.config.Tools.Names
	n := &nameService{
		daemon: d, settings: s, statePath: api.Path(d.config.Instance, ".names"), heard: make(chan wire.Message, maxNameMessages),
		hosts: d.tools.share(s.HostsFile), services: d.tools.share(s.ServicesFile),
		resolv: d.tools.share(s.ResolvFile), latLon: d.tools.share(s.LatLonFile),
	}
	d.mesh.listeners = append(d.mesh.listeners, n.overhear)
	if d.spawn(endless(n.learn)); s.Announces() {
		d.spawn(endless(n.announce))
	}
}

// overhear runs on the mesh's goroutine, and never waits.
func (n *nameService) overhear(_ *speaker, m olsr.Overheard) {
	if m.Type != names.MessageType {
		return
	}
	m.Body = slices.Clone(m.Body)
	select {
	case n.heard <- m.Message:
	default:
	}
}

// announce starts with short gaps, so that a router that has just joined is soon known.
func (n *nameService) announce(ctx context.Context) {
	least := min(firstAnnouncement, n.settings.Interval)
	warned := map[netip.Addr]bool{}
	for gap := least; rest(ctx, gap-rand.N(gap/4)); {
		heard := false
		_ = n.mesh.call(ctx, func() { // rest sees the end too
			for _, s := range n.mesh.running() {
				records, foreign := n.ownRecords(s)
				for _, a := range foreign {
					if !warned[a] {
						n.log.Warn("a name or DNS server is not announced: its address is neither this router's nor in a network that it announces", "address", a)
					}
					warned[a] = true
				}
				heard = n.flood(s, records) || heard
			}
		})
		if gap = min(2*gap, n.settings.Interval); !heard {
			gap = least
		}
	}
}

// flood reports whether there was a neighbour to tell.
func (n *nameService) flood(s *speaker, records []names.Record) bool {
	if !slices.ContainsFunc(s.router.Links(), func(l olsr.Link) bool { return l.State == wire.LinkSymmetric }) {
		return false
	}
	for _, body := range names.Encode(records) {
		if err := s.router.Flood(names.MessageType, n.settings.Validity, body, time.Now()); err != nil {
			n.log.Warn("cannot announce names", "error", err)
		}
	}
	return true
}

// ownRecords returns what to announce in a speaker's family, and the addresses that the router may not speak for.
func (n *nameService) ownRecords(s *speaker) (records []names.Record, foreign []netip.Addr) {
	main, local := s.router.Main(), localAddresses(s.interfaces)
	claim := func(kind names.Kind, a netip.Addr, text string) {
		announced := func(p netip.Prefix) bool { return p.Contains(a) && !olsr.IsDefault(p) }
		switch {
		case !s.serves(a):
		case a.IsUnspecified() || a == main:
			records = append(records, names.Record{Kind: kind, Addr: main, Text: text})
		case slices.Contains(local, a) || slices.ContainsFunc(s.config.Announce, announced):
			records = append(records, names.Record{Kind: kind, Addr: a, Text: text})
		default:
			foreign = append(foreign, a)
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
		down := s.uplinksNow.down4 && main.Is4() || s.uplinksNow.down6 && main.Is6()
		offers := slices.ContainsFunc(s.config.Announce, func(p netip.Prefix) bool { return olsr.IsDefault(p) && s.serves(p.Addr()) })
		routes := olsr.Snapshot{Main: main, Routes: s.router.Routes()}
		records = append(records, names.Locate(place, offers && !down, routes.Gateway()))
	}
	return records, foreign
}

func (n *nameService) learn(ctx context.Context) {
	var err error
	n.directory, err = statefile.Load[names.Directory](n.statePath)
	warnOfState(n.log, err)
	var published time.Time
	due, news := time.NewTimer(0), false
	for {
		select {
		case <-ctx.Done():
			if handingOver(ctx) {
				warnOfState(n.log, statefile.Save(n.statePath, n.directory))
			} else {
				warnOfState(n.log, statefile.Remove(n.statePath))
			}
			return
		case m := <-n.heard:
			changed, err := n.directory.Learn(&m, uptime())
			if err != nil {
				n.log.Warn("refused a name from the mesh", "router", m.Originator, "error", err)
			}
			if changed && !news {
				news = true
				due.Reset(max(namesSettle, namesHoldDown-time.Since(published)))
			}
		case <-due.C:
			n.directory.Expire(uptime())
			if n.publish(ctx); news { // for the sake of a crash
				warnOfState(n.log, statefile.Save(n.statePath, n.directory))
			}
			published, news = time.Now(), false
			due.Reset(namesRefresh)
		}
	}
}

func (n *nameService) publish(ctx context.Context) {
	view := names.View{Directory: &n.directory}
	if n.mesh.call(ctx, func() {
		for _, s := range n.mesh.running() {
			own, _ := n.ownRecords(s)
			view.Families = append(view.Families, names.Family{Snapshot: s.router.Snapshot(time.Now()), Own: own})
		}
	}) != nil {
		return
	}
	n.tools.routerNames.Store(new(view.RouterNames()))
	n.write(n.services, view.Services)
	n.write(n.resolv, view.Resolv)
	n.write(n.latLon, view.LatLon)
	if n.write(n.hosts, func() string { return view.Hosts(n.settings.Suffix, n.addedHosts()) }) && n.settings.SighupPIDFile != "" {
		if err := hangUp(n.settings.SighupPIDFile); err != nil {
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

func hangUp(pidFile string) error {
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
