package config

import (
	"fmt"
	"strings"
	"testing"

	"meshflow/internal/testenv"
)

const networks = `
config interface roof
	option device 'phy0-mesh0'
config interface 'cable'
	option type bridge
	option ifname 'eth0 eth1'
config interface second
	option device @roof
config interface vpn
	option proto wireguard
config interface adhoc
config interface loop
	option device @loop
`

const olsrdUCI = `
config 'Interface' "radio" # named, and continued below
	option interface 'roof cable'
	option LinkQualityMult '10.0.0.7 0.5 default 0.8'
config Interface
	option ignore yes
	option interface vpn
config Hna4
	option netaddr 192.168.5.0; option netmask 255.255.255.0
config InterfaceDefaults
	option speed 6
	option HelloInterval '9.0'
config olsrd
	option Willingness 1
	OPTION willingness "6"
	option MainIp ''
config Interface radio
	option Mode et'her'
config LoadPlugin
	option library olsrd_dyn_gw
	option Ping '192.0.2.1 192.0.2.2'
config LoadPlugin
	option library olsrd_secure.so.0.6
	option ignore 1
config LoadPlugin
	option library olsrd_nameservice
	option name roof
	list hosts '192.168.5.2 printer'
	option hosts_file /tmp/hosts/olsr
`

func TestOlsrdsUCIFile(t *testing.T) {
	b := newConfigDir(t)
	b.write("network", networks)
	b.want(b.read(b.write("olsrd", olsrdUCI)), `mesh=phy0-mesh0,br-cable; announce=192.168.5.0/24,0.0.0.0/0
		olsr-ether=phy0-mesh0,br-cable; olsr-willingness=6
		olsr-hello-interval=4s; olsr-hello-validity=2m30s; olsr-tc-interval=3s; olsr-tc-validity=10m0s
		olsr-mid-interval=30s; olsr-mid-validity=10m0s; olsr-hna-interval=12s; olsr-hna-validity=2m30s
		olsr-link-cost=phy0-mesh0 10.0.0.7 x2,phy0-mesh0 x1.25,br-cable 10.0.0.7 x2,br-cable x1.25
		gateway-check=192.0.2.1,192.0.2.2; names-host=roof,printer=192.168.5.2; names-hosts-file=/tmp/hosts/olsr
		names-services-file=/var/run/services_olsr; names-resolv-file=/var/run/resolvconf_olsr
		names-latlon-file=/var/run/latlon.js; names-suffix=.olsr`)

	conf := b.write("olsrd.conf", "Willingness 0\nPollrate 1.0")
	b.want(b.read(b.write("olsrd", olsrdUCI+"config olsrd\noption config_file "+conf)), "olsr-willingness=0", "olsrd.conf:2: Pollrate")
}

func TestARuleWrittenAsAnOptionStaysWhole(t *testing.T) {
	b := newConfigDir(t)
	c := b.read(b.write("meshflow", "config meshflow\noption capacity 'wlan0 20mbit radio'"))
	if got := c.Traffic.CapacityOf("wlan0"); got != (Capacity{"wlan0", 20_000, true}) {
		t.Error(got)
	}
}

func TestVersion1OfOurUCIFileOpensWhole(t *testing.T) {
	b := newConfigDir(t)
	b.write("network", networks)
	c := b.read(b.write("meshflow", b.fixture("version1.uci")))
	got := fmt.Sprint(c.Mesh, c.Announce, c.Controllers, c.Probes, c.OLSR.HelloInterval, c.Policy.Costs,
		c.InterfaceSettings("eth0.7").HelloValidity, c.Warnings, c.FailMode)
	const want = "[phy0-mesh0 eth0.7] [192.168.5.0/24 2001:db8:5::/48] [tcp:10.0.0.1:6653] false 3s [any 10.0.0.7 x2] 1m0s []secure"
	if got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestNetworksAreResolvedAtEveryReading(t *testing.T) {
	b := newConfigDir(t)
	b.write("network", networks)
	b.write("wireless", "config wifi-iface\noption network 'lan adhoc'\noption ifname ibss0")
	const names = "second vpn adhoc loop lo too_long_for_a_device"
	path := b.write("meshflow", "config meshflow\noption enabled 0\noption network '"+names+"'")
	const warning = `:3: no device is known for the networks ["loop" "too_long_for_a_device"]`
	c := b.read(path)
	if fmt.Sprint(c.Mesh) != "[phy0-mesh0 vpn ibss0 loop lo]" || len(c.Warnings) != 1 || !strings.Contains(c.Warnings[0], warning) {
		t.Error(c.Mesh, c.Warnings)
	}
	b.write("ubus", `#!/bin/sh
		case "$*" in
		"call network.interface.adhoc status") echo '{"l3_device": "phy1-ibss0", "device": "other"}';;
		"call network.interface.loop status") echo '{"up": false, "proto": "pppoe", "device": "eth1"}';;
		"call network.interface.too_long_for_a_device status") echo '{"up": false, "proto": "static", "device": "eth2"}';;
		*) exit 4;;
		esac`)
	if c := b.read(path); fmt.Sprint(c.Mesh, c.Warnings) != "[phy0-mesh0 vpn phy1-ibss0 pppoe-loop lo eth2] []" {
		t.Error(c.Mesh, c.Warnings)
	}
	listed, err := Source{Files: []string{path, b.write("olsrd", olsrdUCI+"config Interface\noption interface 'vpn *'")}}.Networks()
	if strings.Join(listed, " ") != names+" roof cable" || err != nil {
		t.Error(listed, err)
	}
}

func TestFilesCombine(t *testing.T) {
	b := newConfigDir(t)
	b.write("network", networks)
	four := b.write("olsrd", "config olsrd\noption MainIp 10.0.0.1\nconfig Interface\noption interface roof\noption TcInterval 3.0\n"+
		"config LoadPlugin\noption library olsrd_jsoninfo")
	six := func(lines string) string {
		return b.write("olsrd6", "config LoadPlugin\noption library olsrd_jsoninfo\nconfig Interface\noption interface roof\n"+lines)
	}
	const both = "mesh=phy0-mesh0%s; olsr-family=ipv4,ipv6; olsr-main-address=10.0.0.1; olsr-tc-interval=3s; " +
		"%sstatus-jsoninfo=9090:127.0.0.1,9090:[::1]"
	b.want(b.read(four, six("option TcInterval 3")), fmt.Sprintf(both, "", ""))
	b.want(b.read(four, six("config Interface\noption interface vpn")), fmt.Sprintf(both, ",vpn", ""),
		"olsrd6:5: Interface makes mesh \"vpn\", which "+four+" does not")

	b.wantError(`olsrd6:5: TcInterval: it makes olsr-tc-interval "4s", but `+four+`:5: TcInterval makes it "3s"`,
		four, six("option TcInterval 4"))
	b.wantError("olsrd: LinkQualityAlgorithm, left unset, makes it \"etx_ff\"",
		four, six("config olsrd\noption LinkQualityAlgorithm etx_ffeth"))
	tabled := six("config olsrd\noption RtTable 111\noption RtTableDefault 111")
	b.wantError(`makes route-table "111"`, four, tabled)

	// Both meshflow's own file and the command line resolve such a conflict.
	b.want(b.read(b.write("own", "route.table = 7"), four, tabled), fmt.Sprintf(both, "", "route-table=7; "))
	_, flags := New()
	testenv.Check(t, flags.Parse([]string{"--route-table", "8"}))
	c, err := Source{CommandLine: flags, Files: []string{four, tabled}}.Read()
	testenv.Check(t, err)
	b.want(c, fmt.Sprintf(both, "", "route-table=8; "))
}
