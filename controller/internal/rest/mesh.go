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

func (s *server) status(r *http.Request) (any, error) {
	mesh, err := s.Mesh.Snapshot(r.Context())
	return object{
		"version": s.Version, "id": fmt.Sprintf("%016x", s.ID), "started_at": s.started.Truncate(time.Second),
		"metric": mesh.Metric, "families": count(mesh), "stats": mesh.Stats,
	}, err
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

func (s *server) topology(r *http.Request) (any, error) {
	mesh, err := s.snapshot(r)
	if err != nil {
		return nil, err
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
	return graph, nil
}

func (s *server) routers(r *http.Request) (any, error) {
	mesh, err := s.snapshot(r)
	return object{"routers": list(mesh.Routers)}, err
}

func (s *server) router(r *http.Request) (any, error) {
	address, err := parseAddress("address", r.PathValue("address"))
	if err != nil {
		return nil, err
	}
	return s.Mesh.Router(r.Context(), address)
}

func (s *server) history(r *http.Request) (any, error) {
	source, target, err := ends(r)
	if err != nil {
		return nil, err
	}
	samples, err := s.Mesh.LinkHistory(r.Context(), source, target)
	return object{"source": source, "target": target, "samples": list(samples)}, err
}

func (s *server) path(r *http.Request) (any, error) {
	source, target, err := ends(r)
	if err != nil {
		return nil, err
	}
	p, err := s.Mesh.Path(r.Context(), source, target)
	p.Steps = list(p.Steps)
	return p, err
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
