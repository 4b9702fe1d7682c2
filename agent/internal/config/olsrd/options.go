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
	topLevel     scope = "the file"
	inInterface  scope = "Interface or InterfaceDefaults"
	inPlugin     scope = "LoadPlugin"
	inIPC        scope = "IpcConnect"
	inNetworkSet scope = "Hna4 or Hna6"
)

// blockScopes has the scope that each kind of block opens.
var blockScopes = map[string]scope{
	"Interface": inInterface, "InterfaceDefaults": inInterface,
	"LoadPlugin": inPlugin, "IpcConnect": inIPC, "Hna4": inNetworkSet, "Hna6": inNetworkSet,
}

// An optionSet is a group of options that are either all translated or all ignored.
type optionSet struct {
	scope       scope
	names       string
	harmless    string // a value that asks for what meshflow does anyway
	consequence string // of ignoring them; "" if they are translated
}

const noTunnels = "traffic goes to the nearest gateway, without a tunnel"

// options lists every option of olsrd 0.9 and of older versions.
var options = []optionSet{
	{scope: topLevel, names: "Interface InterfaceDefaults LoadPlugin IpcConnect Hna4 Hna6"},
	{scope: topLevel, names: `DebugLevel IpVersion OlsrPort MainIp Willingness MprCoverage UseHysteresis LinkQualityLevel
		LinkQualityAlgorithm LinkQualityFishEye SmartGateway SrcIpRoutes FIBMetricDefault RtProto RtTable RtTableDefault
		RtTablePriority RtTableDefaultOlsrPriority RtTableDefaultPriority RtTableTunnelPriority`},
	{scope: inInterface, names: `Mode Ip4Broadcast IPv4Broadcast IPv4Multicast IPv6Multicast LinkQualityMult
		HelloInterval HelloValidityTime TcInterval TcValidityTime MidInterval MidValidityTime HnaInterval HnaValidityTime`},
	{scope: inPlugin, names: "PlParam"},
	{scope: inIPC, names: "MaxConnections Host Net"},

	{topLevel, "AllowNoInt", "yes", "meshflow waits for interfaces that are missing"},
	{topLevel, "ClearScreen", "no", "meshflow only writes a log"},
	{topLevel, "FIBMetric", "flat", "all routes have the same metric"},
	{topLevel, "HystScaling", "0.5", "hysteresis scales by 0.5"},
	{topLevel, "HystThrHigh", "0.8", "hysteresis admits a link at 0.8"},
	{topLevel, "HystThrLow", "0.3", "hysteresis drops a link at 0.3"},
	{topLevel, "LinkQualityAging LinkQualityWinSize", "", "link quality is measured over a fixed window"},
	{topLevel, "LinkQualityDijkstraLimit", "", "routes follow every change"},
	{topLevel, "LockFile", "", "meshflow locks its instance under /run/meshflow"},
	{topLevel, "MinTCVTime", "0", "other routers' TCs hold as long as they say"},
	{topLevel, "NatThreshold", "1", "meshflow has its own rule for staying with a gateway"},
	{topLevel, "Pollrate NicChgsPollInt", "", "meshflow acts on events, and does not poll"},
	{topLevel, "RtTableTunnel", "auto", noTunnels},
	{topLevel, "SetIpForward", "yes", "meshflow turns forwarding on while it runs"},
	{topLevel, "TcRedundancy", "2", "TCs list all neighbours"},
	{topLevel, "TosValue", "192", "OLSR's packets carry 192"},
	{topLevel, "UseNiit", "no", "IPv4 is not routed over IPv6"},
	{topLevel, "SmartGatewayUplink", "none", "this router offers no tunnel and announces no speeds"},
	{topLevel, "SmartGatewayUplinkNAT SmartGatewaySpeed SmartGatewayPrefix", "", "this router offers no tunnel and announces no speeds"},
	{topLevel, `SmartGatewayAllowNAT SmartGatewayAlwaysRemoveServerTunnel SmartGatewayDividerEtx SmartGatewayEgressFile
		SmartGatewayEgressFilePeriod SmartGatewayEgressInterfaces SmartGatewayInstanceId SmartGatewayMaxCostMaxEtx SmartGatewayPeriod
		SmartGatewayPolicyRoutingScript SmartGatewayRulesOffset SmartGatewayStableCount SmartGatewayStatusFile SmartGatewayTablesOffset
		SmartGatewayTakeDownPercentage SmartGatewayThreshold SmartGatewayUseCount SmartGatewayWeightEtx SmartGatewayWeightExitLinkDown
		SmartGatewayWeightExitLinkUp`, "", noTunnels},
	{inInterface, "AutoDetectChanges", "yes", "meshflow always follows changes of an interface"},
	{inInterface, "IPv4Src", "0.0.0.0", "OLSR speaks from the main address if the interface has it, and else from its first"},
	{
		inInterface, "IPv6Src Ip6AddrType", "::/0",
		"OLSR speaks from the main address if the interface has it, and else from its first global one",
	},
	{inInterface, "Ip6MulticastSite Ip6MulticastGlobal", "", "OLSR sends to ff02::6d, or to IPv6Multicast"},
	{inInterface, "Weight", "0", "cost alone chooses among links to one neighbour; see --olsr-link-cost"},
}

// An optionIndex finds options by their names in lower case.
type optionIndex map[string]knownOption

type knownOption struct {
	name string
	*optionSet
}

// newOptionIndex is called for each file, so that the map takes no memory between reloads.
func newOptionIndex() optionIndex {
	index := optionIndex{}
	for i := range options {
		for name := range strings.FieldsSeq(options[i].names) {
			index[strings.ToLower(name)] = knownOption{name, &options[i]}
		}
	}
	return index
}

func (index optionIndex) find(name string) (knownOption, bool) {
	o, known := index[strings.ToLower(name)]
	return o, known
}

func (index optionIndex) knows(name string) bool {
	_, known := index.find(name)
	return known
}

// supports reports whether an option is translated. It warns of an ignored one, unless its value is what meshflow does anyway.
func (t *translator) supports(s statement) bool {
	o, known := t.index.find(s.name)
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
	t.set(t.general.get("IpVersion", ""), "olsr-family", strings.ToLower(familyName(t.ipv6)))
	if s := t.general.get("OlsrPort", "698"); t.integer(s, 1, 65535) != 698 {
		t.fail(s, "meshflow speaks only on port 698, so it would hear no router of this mesh")
	}
	if s := t.general.get("DebugLevel", "1"); t.integer(s, 0, 9) > 1 {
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

// metric sets the flag even to olsrd's default, so that another file's different metric is an error.
func (t *translator) metric() {
	level := t.general.get("LinkQualityLevel", "2")
	s := t.general.get("LinkQualityAlgorithm", "etx_ff")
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
