package config

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"meshflow/internal/testenv"
)

// A configDir is a temporary directory that stands in for /etc/config, and for PATH.
type configDir struct {
	*testing.T
	dir string
}

func newConfigDir(t *testing.T) configDir {
	b := configDir{t, t.TempDir()}
	t.Setenv("UCI_CONFIG_DIR", b.dir)
	t.Setenv("PATH", b.dir)
	return b
}

func (b configDir) write(name, text string) string {
	path := filepath.Join(b.dir, name)
	testenv.Check(b, os.WriteFile(path, []byte(text), 0o700))
	return path
}

func (b configDir) fixture(name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	testenv.Check(b, err)
	return string(text)
}

// read also checks that the settings, printed as TOML, read back the same.
func (b configDir) read(paths ...string) *Config {
	b.Helper()
	c, err := Source{Files: paths}.Read()
	testenv.Check(b, err)
	again, err := Source{Files: []string{b.write("printed.toml", Format(c.Flags()))}}.Read()
	testenv.Check(b, err)
	if changed := c.Differences(again); len(changed)+len(again.Warnings) > 0 {
		b.Errorf("printed and read back, %v differ: %v", changed, again.Warnings)
	}
	return c
}

// want fails unless the settings differ from those of a minimal olsrd.conf by exactly
// the given "flag=values", and each warning contains the corresponding text.
func (b configDir) want(c *Config, settings string, warnings ...string) {
	b.Helper()
	got, flags := []string{}, c.Flags()
	for _, name := range b.read(b.write("plain.conf", "IpVersion 4")).Differences(c) {
		got = append(got, name+"="+flags.Lookup(name).Value.String())
	}
	if want := regexp.MustCompile(`\s*(;|\n)\s*`).ReplaceAllString(settings, "; "); strings.Join(got, "; ") != want {
		b.Errorf("settings:\n%s\nwant:\n%s", strings.Join(got, "; "), want)
	}
	if !slices.EqualFunc(c.Warnings, warnings, strings.Contains) {
		b.Errorf("warnings:\n%s\nwant %q", strings.Join(c.Warnings, "\n"), warnings)
	}
}

func (b configDir) wantError(want string, paths ...string) {
	b.Helper()
	if _, err := (Source{Files: paths}).Read(); err == nil || !strings.Contains(err.Error(), want) {
		b.Errorf("got %v, want %q", err, want)
	}
}

const nameFiles = `names-hosts-file=/var/run/hosts_olsr; names-services-file=/var/run/services_olsr
	names-resolv-file=/var/run/resolvconf_olsr`

func TestTheFilesOfRealNetworks(t *testing.T) {
	hostname, err := os.Hostname()
	testenv.Check(t, err)
	named := "names-host=" + hostname + "; " + nameFiles + "; names-latlon-file=/var/run/latlon.js"
	cases := map[string][]string{ // the settings, and then the warnings
		"commotion-openbts.conf": {
			`mesh=eth0; olsr-metric=etx_ffeth; olsr-ether=eth0; olsr-mpr-coverage=5
			olsr-hello-interval=6s; olsr-hello-validity=10m0s; olsr-tc-interval=500ms; olsr-tc-validity=5m0s
			olsr-mid-interval=10s; olsr-mid-validity=5m0s; olsr-hna-interval=10s; olsr-hna-validity=5m0s
			olsr-interface=any broadcast=255.255.255.255
			status-jsoninfo=9090:0.0.0.0; status-txtinfo=2006:0.0.0.0; status-allow=0.0.0.0/0; ` + nameFiles + "; names-suffix=.mesh",
			":122: ClearScreen", ":227: Pollrate", ":333: plugin dnssd",
		},
		"commotion-router.uci": {
			`announce=0.0.0.0/0; olsr-metric=etx_ffeth; route-default-table=223; route-transit-priority=32776
			route-default-priority=32796; gateway-follow-route=true
			status-jsoninfo=9090:127.0.0.1; status-txtinfo=2006:127.0.0.1
			` + named + "; names-suffix=.mesh.local; names-sighup-pid-file=/var/run/dnsmasq.pid",
			":6: SmartGateway", "plugin arprefresh", "plugin dnssd", `"uuidfile"`,
		},
		"funkfeuer.conf": {
			`mesh=wlan0; olsr-mpr-coverage=5; olsr-hello-interval=5s; olsr-hello-validity=1m40s; olsr-tc-interval=3s; olsr-tc-validity=8m20s
			olsr-mid-interval=30s; olsr-mid-validity=8m20s; olsr-hna-interval=30s; olsr-hna-validity=8m20s
			olsr-interface=any broadcast=255.255.255.255; status-jsoninfo=56789:127.0.0.1`,
			"plugin httpinfo",
		},
		"ninux-edgemax.conf": {
			`mesh=eth0.3; announce=10.120.2.0/24,10.120.3.0/24; olsr-fisheye=false
			route-table=111; route-default-table=112; status-jsoninfo=9090:127.0.0.1`,
			"plugin httpinfo",
		},
		"ninux.uci": {"mesh=phy0-mesh0; status-txtinfo=2006:0.0.0.0; status-allow=0.0.0.0/0"},
		"openwrt-default.uci": {
			`mesh=phy0-mesh0; announce=0.0.0.0/0; gateway-follow-route=true
			status-txtinfo=2006:0.0.0.0; status-allow=0.0.0.0/0; ` + named + "; names-suffix=.olsr",
			"plugin arprefresh", "plugin httpinfo", "config procd",
		},
		"wlanslovenija.conf": {"route-main-source=true"},
	}
	dir := testenv.Shared(t, "olsrd/configs")
	files, err := os.ReadDir(dir)
	testenv.Check(t, err)
	if len(files) != len(cases) {
		t.Fatalf("%d files, but %d cases", len(files), len(cases))
	}
	for name, want := range cases {
		t.Run(name, func(t *testing.T) {
			b := newConfigDir(t)
			b.write("network", "config interface wlan\noption device phy0-mesh0")
			b.want(b.read(filepath.Join(dir, name)), want[0], want[1:]...)
		})
	}
}

func TestAnOlsrdConfThatSaysNothing(t *testing.T) {
	b := newConfigDir(t)
	plain, _ := New()
	c := b.read(b.write("f", "AllowNoInt yes"))
	got := fmt.Sprint(plain.Differences(c), c.Families, c.OLSR.MIDInterval, c.OLSR.HNAValidity)
	if want := "[olsr-family olsr-mid-interval olsr-mid-validity olsr-hna-interval olsr-hna-validity] [ipv4] 5s 4m48s"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAnOlsrdConfAsPeopleSaveIt(t *testing.T) {
	const settings = `mesh=wlan0,wlan1,eth0; announce=192.168.5.0/24,192.168.6.0/23,172.16.0.0/12,0.0.0.0/0
		olsr-main-address=10.0.0.1; olsr-ether=eth0; olsr-willingness=7; olsr-hello-interval=4s; olsr-hello-validity=1m20s
		olsr-tc-interval=2.5s; olsr-mid-interval=25s; olsr-hna-validity=2m5s
		olsr-interface=eth0 hello-interval=1s,eth0 broadcast=10.9.255.255
		olsr-link-cost=any x1.25,wlan0 10.0.0.7 x4,wlan1 10.0.0.7 x4,eth0 x1
		route-table=111; route-protocol=42; route-metric=9; route-default-table=112; route-priority=2000; route-transit-priority=2010
		gateway-check=192.0.2.1; gateway-interval=7s`
	clean := newConfigDir(t).fixture("olsrd.conf")
	utf16LE, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+clean)))
	bare := regexp.MustCompile(`#.*`).ReplaceAllString(clean, "")
	for name, text := range map[string]string{
		"clean":         clean,
		"Windows":       "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16":        string(utf16LE),
		"Latin-1":       "# Dach S\xfcd, 5\" {\n" + clean,
		"lower case":    strings.ToLower(clean),
		"no quotes":     strings.ReplaceAll(clean, `"`, ""),
		"single quotes": strings.ReplaceAll(clean, `"`, "'"),
		"curly quotes":  regexp.MustCompile(`"(.*?)"`).ReplaceAllString(clean, "“$1”"),
		"all quoted":    regexp.MustCompile(` (\d[\d.]*)\n`).ReplaceAllString(clean, " \"$1\";\n"),
		"one line":      strings.Join(strings.Fields(bare), " "),
		"a word a line": strings.Join(strings.Fields(bare), "\n"),
	} {
		t.Run(name, func(t *testing.T) {
			b := newConfigDir(t)
			c := b.read(b.write("meshflow.toml", text))
			b.want(c, settings)
			want := Interface{HelloInterval: time.Second, Broadcast: netip.MustParseAddr("10.9.255.255")}
			if c.InterfaceSettings("eth0") != want || c.InterfaceSettings("wlan0") != (Interface{}) {
				t.Error(c.InterfaceSettings("eth0"), c.InterfaceSettings("wlan0"))
			}
		})
	}
}

func plugin(name string, pairs ...string) string {
	text := fmt.Sprintf("LoadPlugin \"olsrd_%s.so.0.1\" {\n", name)
	for pair := range slices.Chunk(pairs, 2) {
		text += fmt.Sprintf("PlParam %q %q\n", pair[0], pair[1])
	}
	return text + "}\n"
}

func TestOlsrdOptions(t *testing.T) {
	for name, c := range map[string][]string{ // the file, the settings, and then the warnings
		"IPv6": {
			"Hna6 { 2001:db8:5:: 48\nfd00::1/64 :: 0 } IpVersion 6 MainIp fd00::1 " +
				"InterfaceDefaults { IPv6Multicast FF05::15 Ip4Broadcast 10.0.0.255 }\nHna4 { 10.0.0.0/8 }",
			"announce=2001:db8:5::/48,fd00::/64,::/0; olsr-family=ipv6; olsr-main-address=fd00::1; olsr-interface=any multicast=ff05::15",
			":3: Hna4 is ignored",
		},
		"RFC 3626": {
			"LinkQualityLevel 0\nUseHysteresis yes\nHystThrLow 0.30\nHystThrHigh 0.9",
			"olsr-metric=hops; olsr-hysteresis=true", ":4: HystThrHigh",
		},
		"a silent interface":    {`Interface "a" { Mode "silent" }`, "mesh=a; olsr-silent=a"},
		"a related metric":      {`LinkQualityAlgorithm "etx_fpm"`, "", "taken as etx_ff"},
		"defaults stay in main": {"RtTable 111\nRtTablePriority none\nRtTableDefault auto", "route-table=111; route-default-table=254"},
		"the system's protocol": {"RtProto 3", "", "RtProto is ignored"},
		"one warning for each": {
			"Pollrate 0.1\nPollrate 0.2\nColour blue\nInterface a { Weight 3 } Interface b { Weight 4 }",
			"mesh=a,b", ":1: Pollrate", ":3: Colour", ":4: Weight",
		},
		"an interface named twice": {
			"Interface a b { HelloInterval 3 } Interface a { Mode ether }",
			"mesh=a,b; olsr-ether=a; olsr-hello-interval=3s",
		},
		"a label and a pattern": {`Interface "a:1" "wg_*" {}`, "mesh=a:1,wg_*"},
		"an impossible name":    {`Interface "a/b" { Mode "ether" } Interface c {}`, "mesh=c", "no interface can have that name"},
		"an exception from a default": {
			"InterfaceDefaults { Ip4Broadcast 255.255.255.255 } Interface a {} Interface b { Ip4Broadcast 0.0.0.0 }",
			"mesh=a,b; olsr-interface=a broadcast=255.255.255.255",
		},
		"TC timers that differ": {
			"Interface a { TcInterval 3 TcValidityTime 100 }\nInterface b { TcValidityTime 9000 }",
			"mesh=a,b; olsr-tc-interval=3s; olsr-tc-validity=1h0m0s",
			"TcInterval differs", "TcValidityTime is taken as 1h",
		},
		"too short for fisheye": {
			"InterfaceDefaults { TcValidityTime 15.0 }", "olsr-fisheye=false; olsr-tc-validity=15s", "LinkQualityFishEye off",
		},
		"HNA more often than TC": {
			"InterfaceDefaults { TcInterval 20 HnaInterval 2 HnaValidityTime 10 }",
			"olsr-tc-interval=20s; olsr-hna-interval=2s; olsr-hna-validity=1m0s", "HnaInterval", "HnaValidityTime",
		},
		"SmartGateway's policy rules": {
			"SmartGateway yes RtTable 111 RtTablePriority 100 RtTableTunnelPriority 500",
			"route-table=111; route-default-table=223; route-priority=100; route-transit-priority=110; route-default-priority=510",
			"RtTableTunnelPriority", "SmartGateway",
		},
		"no server gains clients": {
			plugin("jsoninfo", "Accept", "10.0.0.5") + plugin("txtinfo", "accept", "0.0.0.0", "listen", "10.0.0.1") +
				plugin("netjson", "listen", "0.0.0.0"),
			"status-jsoninfo=9090:127.0.0.1; status-txtinfo=2006:10.0.0.1; status-netjson=2005:127.0.0.1; status-allow=0.0.0.0/0",
			"stays on loopback",
		},
		"one client": {
			plugin("txtinfo", "accept", "10.0.0.5", "accept", "0.0.0.0"),
			"status-txtinfo=2006:0.0.0.0; status-allow=10.0.0.5/32", "only the first",
		},
		"names": {
			plugin("nameservice", "name", "roof", "192.168.5.2", "printer", "name", "no good", "lat", "52.5", "lon", "13.4",
				"timeout", "900", "name-change-script", "/bin/true"),
			"names-host=roof,printer=192.168.5.2; names-position=52.500000,13.400000; " + nameFiles + "; names-validity=15m0s",
			"runs no scripts", `:4: nameservice parameter "name" is ignored`,
		},
		"watchdog": {plugin("watchdog", "interval", "30"), "watchdog-file=/tmp/olsr.watchdog; watchdog-interval=30s"},
		"pings for other networks": {
			plugin("dyn_gw", "HNA", "10.5.0.0 255.255.0.0", "Ping", "10.5.0.1", "HNA", "0.0.0.0 0.0.0.0", "Ping", "192.0.2.1"),
			"announce=0.0.0.0/0; gateway-check=192.0.2.1", "10.5.0.0/16",
		},
		"chosen gateways": {
			plugin("filtergw", "allowlist", "1", "originator", "10.0.0.7"),
			"olsr-filter=allow exactly 0.0.0.0/0 from 10.0.0.7/32,deny exactly 0.0.0.0/0", "relays",
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newConfigDir(t)
			b.want(b.read(b.write("f", c[0])), c[1], c[2:]...)
		})
	}
}

func TestOlsrdErrorsNameTheLineAndTheCause(t *testing.T) {
	b := newConfigDir(t)
	for text, want := range map[string]string{
		"\n" + plugin("secure", "Keyfile", "/etc/key"): "f:2: plugin secure: meshflow does not speak its format",
		plugin("quagga"):                                 "f:1: plugin quagga",
		"OlsrPort 699":                                   "f:1: OlsrPort: meshflow speaks only on port 698",
		"LinkQualityAlgorithm \"ett\"":                   "does not speak",
		"\nInterface \"a\"\n{\n":                         "f:3: the { of Interface is not closed",
		"Interface \"a\" {\n\nHna4 {}":                   "f:3: Hna4 cannot stand inside Interface or InterfaceDefaults: is a } missing?",
		"IpVersion 4\n}":                                 `f:2: "}" stands where`,
		"\nInterface \"a {\n}":                           "f:2: a quote is not closed",
		"HelloInterval 2.0":                              "f:1: HelloInterval belongs inside Interface",
		"Willingness\nIpVersion 4":                       "f:1: Willingness needs a value",
		"\nWillingness 8":                                "f:2: Willingness: \"8\" is not a whole number from 0 to 7",
		"IpVersion 4\nRadio \"a\" {}":                    "f:2: Radio opens no block",
		"Interface a {\nHelloInterval 2,5 }":             "f:2: HelloInterval: \"2 5\" is not a number",
		"Interface a {\nLinkQualityMult default 1.5 }":   "f:2: LinkQualityMult",
		"Interface a { HelloInterval 30 } Interface b{}": "olsr-interface a: hello-validity, 20s, must be longer",
		"Hna4 {\n10.0.0.0 255.0.255.0 }":                 "f:2: Hna4",
		"Hna4 {\n10.0.0.0/8\n10.1.2.3/8 }":               "f:3: Hna4: 10.1.2.3 is not the address of its network",
		"Hna4 {\n10.0.0.0 }":                             "f:2: Hna4",
		"MainIp fd00::1":                                 "not an IPv4 address",
		"config olsrd\n\toption MainIp '10.0.0.1\n":      "f:2: a quote is not closed",
		"config olsrd\n\n\topton IpVersion 4":            `f:3: "opton" is not one of`,
		"config olsrd\n\toption RtTable 1 2":             "f:2: option RtTable has too many words",
		"config olsrd\n\toption Mode ether":              "f:2: Mode: does not belong in `config olsrd`",
		"option IpVersion 4":                             "f:1: IpVersion stands before",
		"config interface lan\n\toption proto dhcp":      "has no `config meshflow` or `config olsrd`",
		"config meshflow\n\toption hok tc":               `f:2: unknown option "hok"`,
		"config meshflow\n\toption max_flows 0":          "f:2: max_flows: \"0\" is not",
		"config meshflow\n\toption version 2":            "reads version 1",
		"config olsrd\n\toption config_file /nowhere/f":  "config_file: open /nowhere/f",
	} {
		b.wantError(want, b.write("f", text))
	}
}

func TestAThousandInterfaces(t *testing.T) {
	b := newConfigDir(t)
	var conf, uci strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&conf, "Interface \"tap%d\" {\nMode \"ether\"\nWeight 1\nHelloInterval %d.0\n", i, 3+i%2)
		conf.WriteString("LinkQualityMult default 0.5\nLinkQualityMult 10.0.0.7 0.2\n}\n")
		fmt.Fprintf(&uci, "config Interface\n\toption interface 'tunnel%d'\n", i)
	}
	c := b.read(b.write("conf", conf.String()))
	last := c.InterfaceSettings("tap999")
	if len(c.Mesh) != 1000 || len(c.Policy.Costs) != 2000 || last.HelloInterval != 4*time.Second || len(c.Warnings) != 1 {
		t.Error(len(c.Mesh), len(c.Policy.Costs), last, c.Warnings)
	}
	c = b.read(b.write("uci", uci.String()))
	if len(c.Mesh) != 1000 || len(c.Warnings) != 1 || !strings.Contains(c.Warnings[0], "and 995 more") {
		t.Error(len(c.Mesh), c.Warnings)
	}
}

func FuzzAnyFileIsReadOrRefused(f *testing.F) {
	for _, name := range []string{"olsrd.conf", "version1.uci", "version1.toml"} {
		text, err := os.ReadFile(filepath.Join("testdata", name))
		testenv.Check(f, err)
		f.Add(string(text))
	}
	f.Add(olsrdUCI)
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "config_f") {
			t.Skip("it would read another file")
		}
		b := newConfigDir(t)
		path := b.write("f", text)
		if _, err := (Source{Files: []string{path}}).Read(); err == nil {
			b.read(path)
		}
	})
}

func TestOneWrongOptionGivesOneError(t *testing.T) {
	b := newConfigDir(t)
	const others = "\nInterface \"c\" {\n}\n"
	files := map[string]int{ // and their errors
		"OlsrPort x":                      1,
		"IpVersion 7\nMainIp 2001:db8::1": 1,
		"IpVersion 6\nInterface \"a\" \"b\" {\nIPv6Multicast 2001:db8::1\n}" + others: 1,
		"Interface \"a\" \"b\" {\nHelloInterval x\nTcInterval x\n}":                   2,
		"Interface \"a\" {\nTcInterval x\n}\nInterface \"b\" {\nTcInterval x\n}":      2,
	}
	for name, value := range map[string]string{
		"HelloInterval": "x", "HelloValidityTime": "x", "TcInterval": "x", "TcValidityTime": "x", "MidInterval": "x",
		"MidValidityTime": "x", "HnaInterval": "x", "HnaValidityTime": "x", "Ip4Broadcast": "x", "LinkQualityMult": "default 7",
	} {
		files[fmt.Sprintf("Interface \"a\" \"b\" {\n%s %s\n}%s", name, value, others)] = 1
		files[fmt.Sprintf("InterfaceDefaults {\n%s %s\n}\nInterface \"a\" {\n}%s", name, value, others)] = 1
		files[fmt.Sprintf("config Interface\n option interface 'a b'\n option %s '%s'\n", name, value)] = 1
	}
	for text, want := range files {
		_, err := Source{Files: []string{b.write("olsrd", text)}}.Read()
		if err == nil || len(strings.Split(err.Error(), "\n")) != want {
			t.Errorf("%s\nwant %d errors, got:\n%v", text, want, err)
		}
	}
}
