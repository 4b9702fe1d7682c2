package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"meshflow/agent/internal/config/uci"
	"meshflow/agent/internal/routefilter"
	"meshflow/babel"
	"meshflow/internal/ifname"
)

// Babel holds the settings of that protocol.
type Babel struct {
	Interfaces       []string // devices and patterns
	Filters, Imports routefilter.Rules
	Addresses        string // "mesh" or "all": those to announce where no rule decides
	RouterID         string // "" to choose one

	Table, DefaultTable int // 0 for OLSR's

	rules []babelRule
}

func (b *Babel) addFlags(f *pflag.FlagSet) {
	f.Var(many(&b.rules, parseBabelRule, 4*MaxMeshInterfaces), "babel-interface",
		"give Babel's interfaces settings by a `RULE` such as \"wg_* type=tunnel rxcost=128\"; any stands for all (repeatable)")
	f.Var(many((*[]routefilter.Rule)(&b.Filters), routefilter.ParseFilter, maxRules), "babel-filter",
		"deny Babel's routes or add to their metric, by a `RULE` such as \"in ip 10.0.0.0/8 le 24 if wg_* metric 128\" (repeatable)")
	f.Var(many((*[]routefilter.Rule)(&b.Imports), routefilter.ParseBabelImport, maxRules), "babel-import",
		"announce kernel routes, addresses or OLSR's routes in Babel, by a `RULE` such as \"ip 10.0.0.0/8 proto bgp\" (repeatable)")
	f.Var(one(&b.Addresses, choice("mesh", "all")), "babel-addresses",
		"which of its addresses the router announces in Babel, `mesh|all`: those of mesh interfaces and lo, or all, as babeld does")
	f.Var(one(&b.RouterID, optional(routerID)), "babel-router-id",
		"use the router-id `ID`, such as 02:00:00:ff:fe:00:00:01, and no random one")
}

func routerID(s string) (string, error) {
	var id babel.RouterID
	err := id.UnmarshalText([]byte(s))
	if err == nil && strings.Trim(id.String(), "0:") == "" || strings.Trim(id.String(), "f:") == "" {
		err = errors.New("a router-id cannot be all zeros or all ones")
	}
	return id.String(), err
}

func babelInterfaceName(s string) (string, error) {
	if s != ifname.Device(s) {
		return "", fmt.Errorf("%q is an address label, and Babel runs on whole interfaces", s)
	}
	return ParseMeshInterface(s)
}

// A babelRule is one value of --babel-interface.
type babelRule struct {
	name    string
	options string // KEY=VALUE, with spaces between them
}

func (r babelRule) String() string { return r.name + " " + r.options }

const babelOptions = "type rxcost link-quality split-horizon unicast v4-via-v6 hello-interval update-interval " +
	"timestamps rtt-min rtt-max max-rtt-penalty rtt-decay"

func parseBabelRule(text string) (rule babelRule, err error) {
	words := strings.Fields(text)
	if len(words) < 2 {
		return rule, fmt.Errorf("%q is not `INTERFACE|any KEY=VALUE...`", text)
	}
	if strings.EqualFold(words[0], anyInterface) {
		words[0] = anyInterface
	}
	rule.name, err = babelInterfaceName(words[0])
	rule.options = strings.ReplaceAll(strings.ToLower(strings.Join(words[1:], " ")), "_", "-")
	for option := range strings.FieldsSeq(rule.options) {
		key, value, isPair := strings.Cut(option, "=")
		if !isPair {
			return rule, fmt.Errorf("%q is not KEY=VALUE, such as type=wireless", option)
		}
		if fault := setBabelOption(new(babel.Interface), key, value); fault != nil {
			err = cmp.Or(err, fmt.Errorf("%s: %w", key, fault))
		}
	}
	return rule, err
}

func setBabelOption(i *babel.Interface, key, value string) (err error) {
	switches := map[string]*bool{
		"link-quality": &i.LinkQuality, "split-horizon": &i.SplitHorizon, "unicast": &i.Unicast,
		"v4-via-v6": &i.V4ViaV6, "timestamps": &i.Timestamps,
	}
	switch key {
	case "type":
		_, err = choice("auto", babel.Wired, babel.Wireless, babel.Tunnel)(value)
	case "rxcost":
		i.RxCost, err = between(1, babel.Infinity-1)(value)
	case "hello-interval":
		i.HelloInterval, err = babelInterval(value, 3*time.Minute)
	case "update-interval":
		i.UpdateInterval, err = babelInterval(value, 5*time.Minute)
	case "rtt-min":
		i.RTTMin, err = roundTripTime(value)
	case "rtt-max":
		i.RTTMax, err = roundTripTime(value)
	case "max-rtt-penalty":
		i.MaxRTTPenalty, err = between(0, babel.Infinity-1)(value)
	case "rtt-decay":
		i.RTTDecay, err = between(1, 256)(value)
	default:
		on, ok := uci.Bool(value)
		if switches[key] == nil {
			return errors.New("the keys are " + babelOptions)
		} else if !ok {
			return fmt.Errorf("%q is neither true nor false", value)
		}
		*switches[key] = on
	}
	return err
}

// babelInterval keeps to what Babel's messages can state.
func babelInterval(s string, most time.Duration) (time.Duration, error) {
	d, err := ParseDuration(s)
	if err == nil && d > most {
		err = fmt.Errorf("%q is longer than %v", s, most)
	}
	return d, err
}

// roundTripTime takes a bare number as milliseconds, as babeld does.
func roundTripTime(s string) (time.Duration, error) {
	if _, err := strconv.ParseFloat(s, 64); err == nil {
		s += "ms"
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 || d > time.Minute {
		return 0, fmt.Errorf("%q is not a time from 0 to 1m, such as 10ms", s)
	}
	return d, nil
}

// options returns those for a device. Its own count before a pattern's, and those before the ones for any. Of equals the last counts.
func (b *Babel) options(device string) map[string]string {
	options := map[string]string{}
	for _, applies := range []func(name string) bool{
		func(name string) bool { return name == anyInterface },
		func(name string) bool { return ifname.IsPattern(name) && ifname.Match(name, device) },
		func(name string) bool { return name == device },
	} {
		for _, rule := range b.rules {
			if !applies(rule.name) {
				continue
			}
			for option := range strings.FieldsSeq(rule.options) {
				key, value, _ := strings.Cut(option, "=")
				options[key] = value
			}
		}
	}
	return options
}

// Interface returns a device's settings, without its addresses. isRadio is asked if they name no type.
func (b *Babel) Interface(device string, isRadio func() bool) babel.Interface {
	options := b.options(device)
	var i babel.Interface
	switch kind := cmp.Or(options["type"], "auto"); {
	case kind != "auto":
		i = babel.NewInterface(device, babel.LinkType(kind))
	case isRadio():
		i = babel.NewInterface(device, babel.Wireless)
	default:
		i = babel.NewInterface(device, babel.Wired)
		i.SplitHorizon = false // it may be a bridge to radios that do not all hear each other
	}
	for key, value := range options {
		_ = setBabelOption(&i, key, value) // parseBabelRule has checked it
	}
	if options["update-interval"] == "" {
		i.UpdateInterval = min(4*i.HelloInterval, 5*time.Minute)
	}
	if options["timestamps"] == "" && i.MaxRTTPenalty > 0 {
		i.Timestamps = true
	}
	// Only an update for one neighbour can be filtered by neighbour.
	i.Unicast = i.Unicast || slices.ContainsFunc(b.Filters, func(r routefilter.Rule) bool {
		return r.Kind == routefilter.Out && r.Neighbor.IsValid() && (r.Interface == "" || ifname.Match(r.Interface, device))
	})
	return i
}

// babelWarnings names the settings for OLSR that Babel's routes would pass by.
func (c *Config) babelWarnings() (warnings []string) {
	if len(c.Babel.Interfaces) > 0 && len(c.Policy.Filters) > 0 && len(c.Babel.Filters) == 0 {
		warnings = append(warnings, "olsr-filter does not apply to Babel's routes: write it as a babel-filter too")
	}
	return warnings
}

func (c *Config) checkBabel() error {
	for _, rule := range c.Babel.rules[:min(len(c.Babel.rules), maxRules)] {
		if i := c.Babel.Interface(rule.name, func() bool { return false }); i.RTTMax <= i.RTTMin {
			return fmt.Errorf("babel-interface %s: rtt-max, %v, must be above rtt-min, %v", rule.name, i.RTTMax, i.RTTMin)
		}
	}
	priorities := c.RouteRules
	ordersTables := priorities.Table > 0 && priorities.BabelTable > 0
	switch {
	case len(c.Babel.Interfaces) > 0 && c.Discovery.ControllerOnly:
		return errors.New("discovery-controller-only is for OLSR, and cannot be combined with babel")
	case c.OLSRImports.Allow(routefilter.Babel) && c.RoutePrefer != "babel":
		return errors.New("to import Babel's routes into OLSR, route-prefer must be babel on all routers that run both," +
			" or packets would loop")
	case ordersTables && (priorities.BabelTable < priorities.Table) != (c.RoutePrefer == "babel"):
		return fmt.Errorf("route-prefer is %s, so that protocol's rule must come first: see route-priority and route-babel-priority",
			c.RoutePrefer)
	}
	return nil
}
