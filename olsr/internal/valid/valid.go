// Package valid holds the checks on other routers' input that OLSR and the protocols on top of it share.
package valid

import (
	"errors"
	"net/netip"
)

// ErrLimit is wrapped by the errors for input that a full table has no room for.
var ErrLimit = errors.New("limit reached")

// RouterAddress reports whether a can be the address of a router.
func RouterAddress(a netip.Addr) bool {
	return !a.Is4In6() && (a.IsGlobalUnicast() || a.IsLinkLocalUnicast())
}

// Destination reports whether p can be the destination of a route.
func Destination(p netip.Prefix) bool {
	a := p.Addr()
	return !a.IsLoopback() && !a.IsMulticast() && (a.Is4() || !a.IsLinkLocalUnicast())
}
