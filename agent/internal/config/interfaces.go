package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"meshflow/internal/ifname"
)

// Interface holds the settings of one mesh interface. A zero field means the general setting.
type Interface struct {
	HelloInterval, HelloValidity time.Duration
	Broadcast, Multicast         netip.Addr // where OLSR sends, over IPv4 and IPv6
}

// or takes from other the fields that are zero in i.
func (i Interface) or(other Interface) Interface {
	return Interface{
		cmp.Or(i.HelloInterval, other.HelloInterval), cmp.Or(i.HelloValidity, other.HelloValidity),
		cmp.Or(i.Broadcast, other.Broadcast), cmp.Or(i.Multicast, other.Multicast),
	}
}

// InterfaceSettings returns the settings of one mesh interface.
func (c *Config) InterfaceSettings(name string) Interface {
	var own, byPattern, common Interface
	for _, rule := range c.interfaces {
		switch {
		case rule.name == name:
			own = own.or(rule.Interface)
		case rule.name == anyInterface:
			common = common.or(rule.Interface)
		case ifname.Match(rule.name, name):
			byPattern = byPattern.or(rule.Interface)
		}
	}
	return own.or(byPattern).or(common)
}

func (c *Config) checkInterfaces() error {
	merged := map[string]Interface{}
	for _, rule := range c.interfaces {
		before := merged[rule.name]
		merged[rule.name] = before.or(rule.Interface)
		if merged[rule.name] != rule.or(before) {
			return fmt.Errorf("olsr-interface %q contradicts %q", rule, interfaceRule{rule.name, before})
		}
	}
	general := merged[anyInterface].or(Interface{HelloInterval: c.OLSR.HelloInterval, HelloValidity: c.OLSR.HelloValidity})
	for _, rule := range c.interfaces {
		i := merged[rule.name].or(general)
		if rule.HelloInterval+rule.HelloValidity > 0 && i.HelloValidity <= i.HelloInterval {
			return fmt.Errorf("olsr-interface %s: hello-validity, %v, must be longer than hello-interval, %v",
				rule.name, i.HelloValidity, i.HelloInterval)
		}
	}
	return nil
}

const (
	anyInterface        = "any"
	interfaceRuleSyntax = "INTERFACE|any [hello-interval=TIME] [hello-validity=TIME] [broadcast=IP] [multicast=IP]"
)

// An interfaceRule is one value of --olsr-interface.
type interfaceRule struct {
	name string
	Interface
}

func parseInterfaceRule(text string) (rule interfaceRule, err error) {
	words := strings.Fields(text)
	if len(words) < 2 {
		return rule, fmt.Errorf("%q is not `%s`", text, interfaceRuleSyntax)
	}
	if strings.EqualFold(words[0], anyInterface) {
		words[0] = anyInterface
	}
	rule.name, err = ParseMeshInterface(words[0])
	for _, word := range words[1:] {
		err = cmp.Or(err, rule.set(word))
	}
	return rule, err
}

func (i *Interface) set(word string) (err error) {
	key, value, _ := strings.Cut(word, "=")
	switch strings.ReplaceAll(strings.ToLower(key), "_", "-") {
	case "hello-interval":
		i.HelloInterval, err = ParseDuration(value)
	case "hello-validity":
		i.HelloValidity, err = ParseDuration(value)
	case "broadcast":
		i.Broadcast, _ = netip.ParseAddr(value)
		if !i.Broadcast.Is4() || i.Broadcast.IsUnspecified() {
			err = fmt.Errorf("%q is not an IPv4 address to send to, such as 255.255.255.255", value)
		}
	case "multicast":
		i.Multicast, _ = netip.ParseAddr(value)
		if i.Multicast.Unmap().Is4() || !i.Multicast.IsMulticast() || i.Multicast.Zone() != "" {
			err = fmt.Errorf("%q is not an IPv6 multicast group, such as ff02::6d", value)
		}
	default:
		err = fmt.Errorf("%q does not fit `%s`", word, interfaceRuleSyntax)
	}
	return err
}

func (r interfaceRule) String() string {
	text := r.name
	add := func(key string, value fmt.Stringer, given bool) {
		if given {
			text += " " + key + "=" + value.String()
		}
	}
	add("hello-interval", r.HelloInterval, r.HelloInterval > 0)
	add("hello-validity", r.HelloValidity, r.HelloValidity > 0)
	add("broadcast", r.Broadcast, r.Broadcast.IsValid())
	add("multicast", r.Multicast, r.Multicast.IsValid())
	return text
}
