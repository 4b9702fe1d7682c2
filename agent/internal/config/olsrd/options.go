package olsrd

import (
	"slices"
	"strconv"
	"strings"

	"meshflow/agent/internal/config/uci"
)

// A scope is a kind of block.
type scope string

const (
	outside      scope = "the file"
	inInterface  scope = "Interface or InterfaceDefaults"
	inPlugin     scope = "LoadPlugin"
	inIPC        scope = "IpcConnect"
	inNetworkSet scope = "Hna4 or Hna6"
)

// scopeOf returns the scope that a statement opens, or "".
func scopeOf(name string) scope {
	switch name {
	case "Interface", "InterfaceDefaults":
		return inInterface
	case "LoadPlugin":
		return inPlugin
	case "IpcConnect":
		return inIPC
	case "Hna4", "Hna6":
		return inNetworkSet
	}
	return ""
}

// An optionSet is options that share a fate.
type optionSet struct {
	scope       scope
	names       string
	harmless    string // a value that asks for what meshflow does anyway
	consequence string // of ignoring them; "" if they are translated
}

const noTunnels = "traffic goes to the nearest gateway, without a tunnel"

// options is all that olsrd 0.9 knows, and what older versions did.
var options = []optionSet{
	{scope: outside, names: "Interface InterfaceDefaults LoadPlugin IpcConnect Hna4 Hna6"},
	{scope: outside, names: "DebugLevel IpVersion OlsrPort MainIp Willingness MprCoverage UseHysteresis LinkQualityLevel LinkQualityAlgorithm LinkQualityFishEye"},
	{scope: outside, names: "RtProto RtTable RtTableDefault RtTablePriority RtTableDefaultOlsrPriority RtTableDefaultPriority RtTableTunnelPriority"},
	{scope: outside, names: "FIBMetricDefault SrcIpRoutes SmartGateway"},
	{scope: inInterface, names: "Mode Ip4Broadcast IPv4Broadcast IPv4Multicast IPv6Multicast LinkQualityMult"},
	{scope: inInterface, names: "HelloInterval HelloValidityTime TcInterval TcValidityTime MidInterval MidValidityTime HnaInterval HnaValidityTime"},
	{scope: inPlugin, names: "PlParam"},
	{scope: inIPC, names: "MaxConnections Host Net"},

	{outside, "AllowNoInt", "yes", "meshflow waits for interfaces that are missing"},
	{outside, "ClearScreen", "no", "meshflow only writes a log"},
	{outside, "FIBMetric", "flat", "all routes have the same metric"},
	{outside, "HystScaling", "0.5", "hysteresis scales by 0.5"},
	{outside, "HystThrHigh", "0.8", "hysteresis admits a link at 0.8"},
	{outside, "HystThrLow", "0.3", "hysteresis drops a link at 0.3"},
	{outside, "LinkQualityAging LinkQualityWinSize", "", "link quality is measured over a fixed window"},
	{outside, "LinkQualityDijkstraLimit", "", "routes follow every change"},
	{outside, "LockFile", "", "meshflow locks its instance under /run/meshflow"},
	{outside, "MinTCVTime", "0", "other routers' TCs hold as long as they say"},
	{outside, "NatThreshold", "1", "meshflow has its own rule for staying with a gateway"},
	{outside, "Pollrate NicChgsPollInt", "", "meshflow acts on events, and does not poll"},
	{outside, "RtTableTunnel", "auto", noTunnels},
	{outside, "SetIpForward", "yes", "meshflow turns forwarding on while it runs"},
	{outside, "TcRedundancy", "2", "TCs list all neighbours"},
	{outside, "TosValue", "192", "OLSR's packets carry 192"},
	{outside, "UseNiit", "no", "IPv4 is not routed over IPv6"},
	{outside, "SmartGatewayUplink", "none", "this router offers no tunnel and announces no speeds"},
	{outside, "SmartGatewayUplinkNAT SmartGatewaySpeed SmartGatewayPrefix", "", "this router offers no tunnel and announces no speeds"},
	{outside, `SmartGatewayAllowNAT SmartGatewayAlwaysRemoveServerTunnel SmartGatewayDividerEtx SmartGatewayEgressFile
		SmartGatewayEgressFilePeriod SmartGatewayEgressInterfaces SmartGatewayInstanceId SmartGatewayMaxCostMaxEtx SmartGatewayPeriod
		SmartGatewayPolicyRoutingScript SmartGatewayRulesOffset SmartGatewayStableCount SmartGatewayStatusFile SmartGatewayTablesOffset
		SmartGatewayTakeDownPercentage SmartGatewayThreshold SmartGatewayUseCount SmartGatewayWeightEtx SmartGatewayWeightExitLinkDown
		SmartGatewayWeightExitLinkUp`, "", noTunnels},
	{inInterface, "AutoDetectChanges", "yes", "meshflow always follows changes of an interface"},
	{inInterface, "IPv4Src", "0.0.0.0", "OLSR speaks from the main address if the interface has it, and else from its first"},
	{inInterface, "IPv6Src Ip6AddrType", "::/0", "OLSR speaks from the main address if the interface has it, and else from its first global one"},
	{inInterface, "Ip6MulticastSite Ip6MulticastGlobal", "", "OLSR sends to ff02::6d, or to IPv6Multicast"},
	{inInterface, "Weight", "0", "cost alone chooses among links to one neighbour; see --olsr-link-cost"},
}

// A vocabulary finds options by their names in lower case.
type vocabulary map[string]knownOption

type knownOption struct {
	name string
	*optionSet
}

// newVocabulary is called for each reading, so that an idle router does not hold one.
func newVocabulary() vocabulary {
	v := vocabulary{}
	for i := range options {
		for name := range strings.FieldsSeq(options[i].names) {
			v[strings.ToLower(name)] = knownOption{name, &options[i]}
		}
	}
	return v
}

func (v vocabulary) find(name string) (knownOption, bool) {
	o, known := v[strings.ToLower(name)]
	return o, known
}

func (v vocabulary) knows(name string) bool {
	_, known := v.find(name)
	return known
}

// supports reports whether an option is one to translate, and warns of any other that would have made a difference.
func (t *translator) supports(s statement) bool {
	o, known := t.words.find(s.name)
	switch {
	case !known:
		t.ignore(s, "olsrd 0.9 has no such option either; check its spelling")
	case o.consequence == "":
		return true
	case !sameValue(s.value(), o.harmless):
		t.ignore(s, o.consequence)
	}
	return false
}

func sameValue(a, b string) bool {
	x, err1 := strconv.ParseFloat(a, 64)
	y, err2 := strconv.ParseFloat(b, 64)
	p, ok1 := uci.Bool(a)
	q, ok2 := uci.Bool(b)
	return strings.EqualFold(a, b) || err1 == nil && err2 == nil && x == y || ok1 && ok2 && p == q
}

// family reads IpVersion, and reports whether it is valid.
func (t *translator) family() bool {
	s := t.general["IpVersion"]
	if !s.stated() {
		return true
	}
	t.ipv6 = s.is("6")
	if !t.ipv6 && !s.is("4") {
		t.fail(s, "%.40q is neither 4 nor 6", s.value())
		return false
	}
	return true
}

func (t *translator) protocol() {
	t.set(t.option("IpVersion", ""), "olsr-family", strings.ToLower(familyName(t.ipv6)))
	if s := t.option("OlsrPort", "698"); t.integer(s, 1, 65535) != 698 {
		t.fail(s, "meshflow speaks only on port 698, so it would hear no router of this mesh")
	}
	if s := t.option("DebugLevel", "1"); t.integer(s, 0, 9) > 1 {
		t.set(s, "log-level", "debug")
	}
	if s := t.general["MainIp"]; s.stated() && !s.is("0.0.0.0") {
		if a := t.address(s, t.ipv6); a.IsValid() {
			t.set(s, "olsr-main-address", a)
		}
	}
	if s := t.general["Willingness"]; s.stated() {
		t.set(s, "olsr-willingness", s.value())
	}
	if s := t.general["MprCoverage"]; s.stated() {
		t.set(s, "olsr-mpr-coverage", s.value())
	}
	if s := t.general["UseHysteresis"]; s.stated() {
		t.set(s, "olsr-hysteresis", t.boolean(s))
	}
	t.metric()
}

// metric sets even the default, which must not give way to another file's choice.
func (t *translator) metric() {
	level, s := t.option("LinkQualityLevel", "2"), t.option("LinkQualityAlgorithm", "etx_ff")
	switch algorithm := strings.ToLower(s.value()); {
	case level.is("0"):
		t.set(level, "olsr-metric", "hops")
	case !level.is("2"):
		t.fail(level, "%.40q is neither 0 nor 2", level.value())
	case algorithm == "etx_ff" || algorithm == "etx_ffeth":
		t.set(s, "olsr-metric", algorithm)
	case algorithm == "etx_float" || algorithm == "etx_fpm":
		t.warn(s, "%s is taken as etx_ff: the messages are the same, but loss is counted over all packets", algorithm)
		t.set(s, "olsr-metric", "etx_ff")
	case algorithm == "etx_ffeth_nl80211":
		t.warn(s, "%s is taken as etx_ffeth: signal and bitrate add nothing to a link's cost", algorithm)
		t.set(s, "olsr-metric", "etx_ffeth")
	default:
		t.fail(s, "meshflow does not speak %.40q, so it would find no routes; it has etx_ff and etx_ffeth", s.value())
	}
}

func (t *translator) ipc(blocks []statement) {
	allowsSome := func(s statement) bool { return s.name == "MaxConnections" && !s.is("0") }
	for _, block := range blocks {
		if slices.ContainsFunc(block.body, allowsSome) {
			t.ignore(block, "olsrd's graphical front end cannot connect")
		}
	}
}
