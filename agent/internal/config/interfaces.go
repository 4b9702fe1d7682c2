package config

import (
	"net/netip"
	"time"
)

// Interface holds the settings that one mesh interface has for itself. Zero values mean the general ones.
type Interface struct {
	HelloInterval, HelloValidity time.Duration
	Broadcast, Multicast         netip.Addr // where OLSR sends, over IPv4 and IPv6
}

// OfInterface returns the settings of one mesh interface.
func (c *Config) OfInterface(string) Interface { return Interface{} }
