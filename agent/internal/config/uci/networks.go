package uci

import (
	"cmp"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"meshflow/internal/textfile"
)

// Networks maps OpenWrt's networks to their devices. The zero value is empty.
type Networks struct {
	ubus              string // the program; "" if there is none, or it hangs
	network, wireless []Section
}

// OpenNetworks reads the files network and wireless from /etc/config, or from UCI_CONFIG_DIR
// as OpenWrt's scripts do. A file that is missing or malformed counts as empty.
func OpenNetworks() *Networks {
	read := func(name string) []Section {
		text, _ := textfile.Read(filepath.Join(cmp.Or(os.Getenv("UCI_CONFIG_DIR"), "/etc/config"), name), 1<<20)
		sections, _ := Parse(name, string(text))
		return sections
	}
	ubus, _ := exec.LookPath("ubus")
	return &Networks{ubus, read("network"), read("wireless")}
}

// Device returns the device that carries a network's IP packets, or "".
func (n *Networks) Device(network string) string {
	if !IsName(network) {
		return ""
	}
	if device := n.running(network); device != "" {
		return device
	}
	const maxAliases = 8
	for range maxAliases {
		device, alias := strings.CutPrefix(n.configured(network), "@")
		if !alias {
			return device
		}
		network = device
	}
	return ""
}

// running asks netifd for the device. Only netifd knows the names that it generates.
func (n *Networks) running(network string) string {
	if n.ubus == "" {
		return ""
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	call := exec.CommandContext(ctx, n.ubus, "call", "network.interface."+network, "status")
	call.WaitDelay = time.Second
	answer, err := call.Output()
	if ctx.Err() != nil {
		n.ubus = ""
	}
	var status struct {
		Routed   string `json:"l3_device"` // only while the network is up
		Physical string `json:"device"`
		Protocol string `json:"proto"`
	}
	if err != nil || json.Unmarshal(answer, &status) != nil {
		return ""
	}
	return cmp.Or(status.Routed, tunnel(network, status.Protocol), status.Physical)
}

// tunnel returns the device that a tunnel protocol creates, or "". The underlying device is not part of the mesh.
func tunnel(network, protocol string) string {
	switch protocol {
	case "wireguard", "vxlan", "vxlan6":
		return network
	case "pppoe", "pptp", "l2tp", "6in4":
		return protocol + "-" + network
	}
	return ""
}

// configured returns the device, or an @alias, that the config files give a network.
func (n *Networks) configured(network string) string {
	at := slices.IndexFunc(n.network, func(s Section) bool { return s.Is("interface") && s.Name == network })
	if at < 0 {
		return ""
	}
	s := n.network[at]
	if device := tunnel(network, s.Get("proto")); device != "" {
		return device
	}
	if s.Get("type") == "bridge" { // before OpenWrt 21.02
		return "br-" + network
	}
	if devices := strings.Fields(cmp.Or(s.Get("device"), s.Get("ifname"))); len(devices) > 0 {
		return devices[0]
	}
	for _, radio := range n.wireless {
		if radio.Is("wifi-iface") && slices.Contains(strings.Fields(radio.Get("network")), network) {
			return radio.Get("ifname")
		}
	}
	return ""
}
