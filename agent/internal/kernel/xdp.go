package kernel

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// XDPFeatures is what a driver says that it can do. Many say more once they have a program.
type XDPFeatures uint64

// CanForward reports whether the driver both redirects frames and transmits those of other interfaces.
func (f XDPFeatures) CanForward() bool {
	const basic, redirect, transmit = 1 << 0, 1 << 1, 1 << 2 // NETDEV_XDP_ACT_BASIC, _REDIRECT and _NDO_XMIT
	const needed = basic | redirect | transmit
	return f&needed == needed
}

// XDPFeatures returns errors.ErrUnsupported before Linux 6.3.
func (i Interface) XDPFeatures() (XDPFeatures, error) {
	const getDevice, attributeIndex, attributeFeatures = 1, 1, 3 // of the generic netlink family "netdev"
	family, err := netlink.GenlFamilyGet("netdev")
	if errors.Is(err, unix.ENOENT) {
		return 0, errors.ErrUnsupported
	} else if err != nil {
		return 0, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{getDevice, uint8(family.Version), 0, 0})
	request.AddRawData(nl.NewRtAttr(attributeIndex, nl.Uint32Attr(uint32(i.Index))).Serialize())
	messages, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return 0, err
	}
	for _, message := range messages {
		if features := attribute(message, nl.SizeofGenlmsg, attributeFeatures); len(features) == 8 {
			return XDPFeatures(nl.NativeEndian().Uint64(features)), nil
		}
	}
	return 0, fmt.Errorf("the kernel names no XDP features for %s", i.Name)
}
