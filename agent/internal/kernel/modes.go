package kernel

import (
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

const tagStripping = "rx-vlan-hw-parse"

// StripsTags reports whether KeepTags has something to change.
func (i Interface) StripsTags() bool {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return false
	}
	defer tool.Close()
	features, _ := tool.Features(i.Name) // KeepTags reports a failure
	return features[tagStripping]
}

// StripTags takes back KeepTags, also another process's.
func (i Interface) StripTags() error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return unlessGone(tool.Change(i.Name, map[string]bool{tagStripping: true}))
}

// ReceiveOwn takes back ReceiveAll, also another process's.
func (i Interface) ReceiveOwn() error {
	return unlessGone(netlink.SetPromiscOff(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index}}))
}
