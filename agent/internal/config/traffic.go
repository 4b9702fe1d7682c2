package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"meshflow/internal/ifname"
)

// Traffic holds what a controller needs to know to balance load, and the kernel cannot report.
type Traffic struct {
	Capacities []Capacity
	Uplink     UplinkCapacity
	Routed     bool // the uplink has no NAT
	TunnelMTU  int
}

// CapacityOf returns the last rule for an interface, or the zero value.
func (t *Traffic) CapacityOf(name string) Capacity {
	for _, c := range slices.Backward(t.Capacities) {
		if ifname.Match(c.Interface, name) {
			return c
		}
	}
	return Capacity{}
}

// Rate is in kbit/s.
type Rate uint32

var ratePattern = regexp.MustCompile(`^([0-9.]+) *([kmg])(?:bit|bps|bit/s)$`)

func parseRate(text string) (Rate, error) {
	const most = 1e9
	if parts := ratePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text))); parts != nil {
		number, _ := strconv.ParseFloat(parts[1], 64) // zero is refused
		if kbps := number * map[string]float64{"k": 1, "m": 1e3, "g": 1e6}[parts[2]]; kbps >= 1 && kbps <= most {
			return Rate(kbps + 0.5), nil
		}
	}
	return 0, fmt.Errorf("%q is not a rate from 1kbit to 1000gbit, such as 500kbit or 2.5mbit", text)
}

func (r Rate) String() string {
	if r%1000 == 0 {
		return fmt.Sprintf("%dmbit", uint32(r)/1000)
	}
	return fmt.Sprintf("%dkbit", uint32(r))
}

const capacitySyntax = "INTERFACE RATE [radio]"

// A Capacity overrides what is measured of an interface.
type Capacity struct {
	Interface string
	Rate      Rate
	Radio     bool // the interface leads to a radio, such as an outdoor unit on a cable
}

func parseCapacity(text string) (c Capacity, err error) {
	words := strings.Fields(text)
	c.Radio = len(words) > 1 && strings.EqualFold(words[len(words)-1], "radio")
	if c.Radio {
		words = words[:len(words)-1]
	}
	if len(words) < 2 {
		return c, fmt.Errorf("%q is not `%s`", text, capacitySyntax)
	}
	var nameErr, rateErr error
	c.Interface, nameErr = ParseMeshInterface(words[0])
	c.Rate, rateErr = parseRate(strings.Join(words[1:], " "))
	return c, cmp.Or(nameErr, rateErr)
}

func (c Capacity) String() string {
	return c.Interface + " " + c.Rate.String() + map[bool]string{true: " radio"}[c.Radio]
}

// UplinkCapacity is zero if it is not given.
type UplinkCapacity struct{ Down, Up Rate }

func parseUplinkCapacity(text string) (c UplinkCapacity, err error) {
	if text == "0" || text == "" {
		return c, nil
	}
	down, up, both := strings.Cut(strings.ReplaceAll(strings.ToLower(text), "bit/s", "bit"), "/")
	c.Down, err = parseRate(down)
	c.Up = c.Down
	if both && err == nil {
		c.Up, err = parseRate(up)
	}
	return c, err
}

func (c UplinkCapacity) String() string {
	if c.Down == 0 {
		return "0"
	}
	return c.Down.String() + "/" + c.Up.String()
}
