package protocol

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

// prepareInterfaces turns forwarding on, and keeps the kernel from treating a radio as a cable: there, sending back out
// is no detour, and a sender's route need not be its way in. It also has a new MAC address announced and accepted at once.
func (r *Runner) prepareInterfaces(endpoints []Endpoint) {
	var forwarding, macChanges []sysctl
	for _, e := range endpoints {
		name := e.Interface
		var forEthernet []sysctl
		if e.Local.Is6() {
			forwarding = append(forwarding, sysctl{"ipv6/conf/all/forwarding", "1"})
			forEthernet = append(forEthernet, sysctl{"ipv6/conf/" + name + "/ndisc_notify", "1"})
		}
		if e.Local.Is4() || e.Local.IsLinkLocalUnicast() { // Babel routes both families from its link-local address
			forwarding = append(forwarding, []sysctl{
				{"ipv4/ip_forward", "1"},
				{"ipv4/conf/all/send_redirects", "0"}, {"ipv4/conf/all/rp_filter", "0"},
				{"ipv4/conf/" + name + "/send_redirects", "0"}, {"ipv4/conf/" + name + "/rp_filter", "0"},
			}...)
			forEthernet = append(forEthernet,
				sysctl{"ipv4/conf/" + name + "/arp_notify", "1"}, sysctl{"ipv4/neigh/" + name + "/locktime", "0"})
		}
		if r.current.Interfaces.ByName[name].Ethernet {
			macChanges = append(macChanges, forEthernet...)
		}
	}
	if err := r.sysctls.set(forwarding...); err != nil {
		r.log.Error("cannot set a sysctl; forwarding may fail", "error", err)
	}
	if err := r.sysctls.set(macChanges...); err != nil {
		r.log.Warn("cannot set a sysctl; a change of MAC address may interrupt traffic for seconds", "error", err)
	}
}

// sysctls changes network settings. It notes their first values in a file, so that any later daemon can restore them.
type sysctls struct {
	originals []sysctl
	file      *statefile.File[[]sysctl]
}

type sysctl struct {
	Name  string `json:"name"` // below kernel.SysctlDir
	Value string `json:"value"`
}

func loadSysctls(store *statefile.Store) *sysctls {
	file := statefile.Open[[]sysctl](store, ".sysctls")
	return &sysctls{slices.DeleteFunc(file.Load(), func(o sysctl) bool { return !filepath.IsLocal(o.Name) }), file}
}

func (s *sysctls) set(settings ...sysctl) (errs error) {
	var changes []sysctl
	seen := map[string]bool{}
	for _, setting := range settings {
		if seen[setting.Name] {
			continue
		}
		seen[setting.Name] = true
		text, err := os.ReadFile(kernel.SysctlDir + setting.Name)
		old := strings.TrimSpace(string(text))
		if err != nil || old == setting.Value {
			errs = errors.Join(errs, err)
			continue
		}
		changes = append(changes, setting)
		if !slices.ContainsFunc(s.originals, func(o sysctl) bool { return o.Name == setting.Name }) {
			s.originals = append(s.originals, sysctl{setting.Name, old})
		}
	}
	if len(changes) > 0 {
		s.originals = slices.DeleteFunc(s.originals, sysctl.isGone) // or tunnels that come and go would fill the file
		s.file.Save(s.originals)
	}
	for _, change := range changes {
		errs = errors.Join(errs, change.write())
	}
	return errs
}

func (s sysctl) isGone() bool {
	_, err := os.Stat(kernel.SysctlDir + s.Name)
	return errors.Is(err, os.ErrNotExist)
}

func (s sysctl) write() error { return os.WriteFile(kernel.SysctlDir+s.Name, []byte(s.Value), 0) }

func (s *sysctls) restore() (err error) {
	for _, original := range slices.Backward(s.originals) {
		err = errors.Join(err, kernel.UnlessGone(original.write()))
	}
	s.file.Remove()
	return err
}
