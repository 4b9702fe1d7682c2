package rest

import (
	"cmp"
	"encoding/json"
	"net/http"
	"net/netip"

	"meshflow/controller/internal/settings"
	"meshflow/internal/announce"
)

// maxAnnouncementsBytes holds a policy at its limits.
const maxAnnouncementsBytes = 256 << 10

func (s *server) announcements(r *http.Request) (any, error) {
	var a settings.Announcements
	if all := stored[settings.Announcements](s, settings.KindAnnouncements); len(all) > 0 {
		a = all[0]
	}
	refused, err := s.Security.Refusals(r.Context())
	return object{"gateways": a.Gateways, "networks": list(a.Networks), "check": list(a.Check), "refused": list(refused)}, err
}

func (s *server) putAnnouncements(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Gateways []string `json:"gateways"`
		Networks []struct {
			Prefix  string   `json:"prefix"`
			Routers []string `json:"routers"`
		} `json:"networks"`
		Check   []string        `json:"check"`
		Refused json.RawMessage `json:"refused"` // so that the answer to a GET can be edited and sent back
	}
	err := decodeUpTo(maxAnnouncementsBytes, w, r, &body)
	gateways, gatewaysErr := parseEach(parsePrefix, "gateways", body.Gateways)
	check, checkErr := parseEach(parseAddress, "check", body.Check)
	err = cmp.Or(err, gatewaysErr, checkErr)
	a := settings.Announcements{Gateways: gateways, Check: check}
	for _, n := range body.Networks {
		prefix, prefixErr := parsePrefix("prefix", n.Prefix)
		routers, routersErr := parseEach(parsePrefix, "routers", n.Routers)
		err = cmp.Or(err, prefixErr, routersErr)
		a.Networks = append(a.Networks, announce.Network{Prefix: prefix, Routers: append([]netip.Prefix{}, routers...)})
	}
	if err == nil {
		_, _, err = s.Settings.Put(r.Context(), a, true)
	}
	if err != nil {
		return err
	}
	return show(s.announcements)(w, r)
}

// parseEach keeps a missing list and an empty one apart.
func parseEach[T any](parse func(field, text string) (T, error), field string, texts []string) (all []T, err error) {
	if texts != nil {
		all = make([]T, len(texts))
	}
	for i, text := range texts {
		all[i], err = parse(field, text)
		if err != nil {
			return nil, err
		}
	}
	return all, nil
}
