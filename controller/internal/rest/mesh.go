package rest

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshflow/controller/internal/api"
)

// familyCounts counts a graph. A router that runs both families is in it twice.
type familyCounts struct {
	Routers      int `json:"routers"`
	Programmable int `json:"programmable"`
	Gateways     int `json:"gateways"`
	Links        int `json:"links"`
}

func familyOf(a netip.Addr) string {
	if a.Is4() {
		return "ipv4"
	}
	return "ipv6"
}

func count(mesh api.Snapshot) map[string]*familyCounts {
	families := map[string]*familyCounts{"ipv4": {}, "ipv6": {}}
	for _, r := range mesh.Routers {
		c := families[familyOf(r.Address)]
		c.Routers++
		if r.Programmable {
			c.Programmable++
		}
		if r.Gateway {
			c.Gateways++
		}
	}
	for _, l := range mesh.Links {
		families[familyOf(l.Source)].Links++
	}
	return families
}

func (s *server) status(w http.ResponseWriter, r *http.Request) error {
	mesh, err := s.Mesh.Snapshot(r.Context())
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{
		"version": s.Version, "id": fmt.Sprintf("%016x", s.ID), "started_at": s.started.Truncate(time.Second),
		"metric": mesh.Metric, "families": count(mesh), "stats": mesh.Stats,
	})
}

// snapshot returns the mesh, or the family that the request asks for.
func (s *server) snapshot(r *http.Request) (api.Snapshot, error) {
	family := strings.ToLower(r.URL.Query().Get("family"))
	if family != "" && family != "ipv4" && family != "ipv6" {
		return api.Snapshot{}, invalid("family %q is not ipv4 or ipv6", family)
	}
	mesh, err := s.Mesh.Snapshot(r.Context())
	if family != "" {
		mesh.Routers = slices.DeleteFunc(slices.Clone(mesh.Routers), func(r api.Router) bool { return familyOf(r.Address) != family })
		mesh.Links = slices.DeleteFunc(slices.Clone(mesh.Links), func(l api.Link) bool { return familyOf(l.Source) != family })
	}
	return mesh, err
}

// networkGraph is NetJSON's.
type networkGraph struct {
	Type     string `json:"type"`
	Protocol string `json:"protocol"`
	Version  string `json:"version"`
	Metric   string `json:"metric"`
	Nodes    []node `json:"nodes"`
	Links    []link `json:"links"`
}

type node struct {
	ID             netip.Addr   `json:"id"`
	Label          string       `json:"label,omitempty"`
	LocalAddresses []netip.Addr `json:"local_addresses,omitempty"`
	Properties     api.Router   `json:"properties"`
}

type link struct {
	Source     netip.Addr     `json:"source"`
	Target     netip.Addr     `json:"target"`
	Cost       float64        `json:"cost"`
	Properties api.LinkSample `json:"properties"`
}

func (s *server) topology(w http.ResponseWriter, r *http.Request) error {
	mesh, err := s.snapshot(r)
	if err != nil {
		return err
	}
	graph := networkGraph{
		Type: "NetworkGraph", Protocol: "olsrv1", Version: s.Version, Metric: "etx",
		Nodes: make([]node, len(mesh.Routers)), Links: make([]link, len(mesh.Links)),
	}
	for i, router := range mesh.Routers {
		graph.Nodes[i] = node{router.Address, router.Name, router.Aliases, router}
	}
	for i, l := range mesh.Links {
		graph.Links[i] = link{l.Source, l.Target, l.ETX, l.LinkSample}
	}
	return reply(w, r, http.StatusOK, graph)
}

func (s *server) routers(w http.ResponseWriter, r *http.Request) error {
	mesh, err := s.snapshot(r)
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"routers": list(mesh.Routers)})
}

func (s *server) router(w http.ResponseWriter, r *http.Request) error {
	address, err := parseAddress("address", r.PathValue("address"))
	if err != nil {
		return err
	}
	d, err := s.Mesh.Router(r.Context(), address)
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, d)
}

func (s *server) history(w http.ResponseWriter, r *http.Request) error {
	source, target, err := ends(r)
	if err != nil {
		return err
	}
	samples, err := s.Mesh.LinkHistory(r.Context(), source, target)
	if err != nil {
		return err
	}
	return reply(w, r, http.StatusOK, object{"source": source, "target": target, "samples": list(samples)})
}

func (s *server) path(w http.ResponseWriter, r *http.Request) error {
	source, target, err := ends(r)
	if err != nil {
		return err
	}
	p, err := s.Mesh.Path(r.Context(), source, target)
	if err != nil {
		return err
	}
	p.Steps = list(p.Steps)
	return reply(w, r, http.StatusOK, p)
}

func ends(r *http.Request) (source, target netip.Addr, err error) {
	source, err1 := parseAddress("source", r.PathValue("source"))
	target, err2 := parseAddress("target", r.PathValue("target"))
	return source, target, cmp.Or(err1, err2)
}

func parseAddress(field, text string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || a.Zone() != "" {
		return a, invalid("%s %q is not an IP address", field, text)
	}
	return a.Unmap(), nil
}
