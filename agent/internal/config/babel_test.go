package config

import (
	"slices"
	"strings"
	"testing"
	"time"

	"meshflow/babel"
)

const babeldConf = `# A gateway with a radio and tunnels
export-table 20
import-table 254
local-port 33123
default hello-interval 2
interface wlan0 type wireless channel 6
interface wg0 type tunnel rxcost 128 rtt-max 200 enable-timestamps true
in if wg0 ge 64 deny
out ip 10.0.0.0/8 metric 32
redistribute ip ::/0 eq 0 proto 3 src-prefix 2001:db8::/48
redistribute local deny
`

const babeldUCI = `config general
	option export_table '20'
	list import_table '254'
	option local_port '33123'
config interface
	option hello_interval '2'
config interface
	option ifname 'wlan0'
	option type 'wireless'
	option channel '6'
config interface
	option ifname 'eth9'
	option ignore 'true'
config interface 'wg0'
	option type 'tunnel'
	option rxcost '128'
	option rtt_max '200'
config filter
	option type 'in'
	option if 'wg0'
	option ge '64'
	option action 'deny'
config filter
	option type 'out'
	option action 'metric 32'
	option ip '10.0.0.0/8'
config filter
	option type 'redistribute'
	option ip '::/0'
	option eq '0'
	option proto '3'
	option action 'src-prefix 2001:db8::/48'
config filter
	option type 'redistribute'
	option local 'true'
	option action 'deny'
`

func TestBabeldsFilesReadAlikeHoweverTheyAreSaved(t *testing.T) {
	radio, tunnel := babel.NewInterface("wlan0", babel.Wireless), babel.NewInterface("wg0", babel.Tunnel)
	radio.HelloInterval, radio.UpdateInterval = 2*time.Second, 8*time.Second
	tunnel.HelloInterval, tunnel.UpdateInterval, tunnel.RxCost, tunnel.RTTMax = 2*time.Second, 8*time.Second, 128, 200*time.Millisecond
	for name, text := range map[string]string{
		"conf":        babeldConf,
		"Windows":     "\ufeff" + strings.ReplaceAll(babeldConf, "\n", "\r\n"),
		"tabs":        strings.ReplaceAll(babeldConf, " ", " \t"),
		"capitals":    strings.NewReplacer("interface", "Interface", "type wireless", "TYPE Wireless", "deny", "DENY").Replace(babeldConf),
		"UCI":         babeldUCI,
		"Windows UCI": "\ufeff" + strings.ReplaceAll(babeldUCI, "\n", "\r\n"),
	} {
		t.Run(name, func(t *testing.T) {
			b := newConfigDir(t)
			c := b.read(b.write("babeld", text))
			for flag, want := range map[string]string{
				"babel": "wlan0,wg0", "route-babel-table": "20", "babel-addresses": "all",
				"babel-filter": "in ip ::/0 if wg0 ge 64 deny,out ip 10.0.0.0/8 metric 32",
				"babel-import": "ip ::/0 eq 0 proto 3 src-prefix 2001:db8::/48,local deny",
			} {
				if got := c.Flags().Lookup(flag).Value.String(); got != want {
					t.Errorf("%s is %q, want %q", flag, got, want)
				}
			}
			for _, want := range []babel.Interface{radio, tunnel} {
				if got := c.Babel.Interface(want.Name, nil); got != want {
					t.Errorf("got  %+v\nwant %+v", got, want)
				}
			}
			if !slices.EqualFunc(c.Warnings[:2], []string{":4: local-port is ignored", "channel is ignored"}, strings.Contains) {
				t.Error(c.Warnings)
			}
		})
	}
}

func TestWhatBabelCannotDoIsRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"inn ip 10.0.0.0/8 deny":                   ":2: inn: a filter must begin",
		"protocol-port 6697":                       ":2: protocol-port",
		"install ip 10.0.0.0/8 table 5":            ":2: install",
		"interface eth0 rxcost":                    ":2: rxcost: it needs a value",
		"interface eth0 rxcost 0":                  "rxcost",
		"default rtt-min 50 rtt-max 20":            "must be above rtt-min",
		"redistribute src-prefix 10.0.0.0/8 allow": "only IPv6",
	} {
		b := newConfigDir(t)
		b.wantError(want, b.write("babeld.conf", "interface wlan0\n"+text))
	}
	for text, want := range map[string]string{
		"olsr.import = 'babel'\nroute.prefer = 'olsr'":              "would loop",
		"route.priority = 10\nroute.babel-priority = 20":            "must come first",
		"babel-interface = 'any type wired'":                        "not KEY=VALUE",
		"babel-interface = 'any rxcots=5'":                          "the keys are",
		"babel-router-id = '00:00:00:00:00:00:00:00'":               "all zeros",
		"discovery.controller-only = true\ndiscovery.trust = 'any'": "cannot be combined",
	} {
		b := newConfigDir(t)
		b.wantError(want, b.write("meshflow.toml", "mesh = 'wlan0'\nbabel = 'wlan0'\nroute.table = 5\nroute.babel-table = 6\n"+text))
	}
}

func TestAnInterfacesOwnOptionsCountBeforeAPatternsAndTheDefaults(t *testing.T) {
	b := newConfigDir(t)
	c := b.read(b.write("meshflow.toml", "babel-interface = ['wg_1 rxcost=1', 'wg_* rxcost=2', 'any rxcost=3']"))
	for device, want := range map[string]int{"wg_1": 1, "wg_2": 2, "wlan0": 3} {
		if got := c.Babel.Interface(device, func() bool { return true }); got.RxCost != want || !got.LinkQuality {
			t.Errorf("%+v", got)
		}
	}
}

func TestAnOLSRFilterThatBabelWouldPassByIsNamed(t *testing.T) {
	b := newConfigDir(t)
	c, err := Source{Files: []string{b.write("meshflow.toml", "mesh = 'w0'\nbabel = 'w0'\nolsr.filter = 'deny 10.0.0.0/8'")}}.Read()
	if err != nil || len(c.Warnings) != 1 || !strings.Contains(c.Warnings[0], "babel-filter") {
		t.Error(c, err)
	}
}
