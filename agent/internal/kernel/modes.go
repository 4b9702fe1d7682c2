package kernel

import (
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

const tagStripping = "rx-vlan-hw-parse"

// StripsTags reports whether the card takes VLAN tags off the frames that it receives.
func (i Interface) StripsTags() (bool, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return false, err
	}
	defer tool.Close()
	features, err := tool.Features(i.Name)
	return features[tagStripping], err
}

// SetTagStripping changes that. A card may ignore it.
func (i Interface) SetTagStripping(on bool) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return tool.Change(i.Name, map[string]bool{tagStripping: on})
}

// SetPromiscuous says whether the interface receives frames for other MAC addresses.
func (i Interface) SetPromiscuous(on bool) error {
	if on {
		return netlink.SetPromiscOn(i.link())
	}
	return netlink.SetPromiscOff(i.link())
}
