package olsr

import "time"

// Limits on what other routers can make this one store. Past a limit,
// new entries are refused and counted; nothing established is evicted.
const (
	maxLinks             = 2048 // over all interfaces
	maxTwoHop            = 2048 // through one neighbour
	maxRouters           = 8192
	maxEdgesPerRouter    = 2048
	maxAliasesPerRouter  = 4096
	maxNetworksPerRouter = 1024
	maxTuples            = 1 << 17 // edges, aliases and networks of all routers together
	maxWatched           = 1024    // addresses that are watched for a conflict
	maxUsersPerAddress   = 16      // of a watched address; here the one that is silent for longest makes room
	maxBadNetworks       = 1024    // faulty HNA entries that are listed; further ones are reported each time they come
)

// Metric says how links are measured. All routers of a mesh must agree on it.
type Metric string

// Metrics.
const (
	MetricETX      Metric = "etx_ff"    // olsrd's default
	MetricETXEther Metric = "etx_ffeth" // the same, but a perfect cable costs a tenth
	MetricHops     Metric = "hops"      // plain RFC 3626
)

// Willingness to relay for others.
const (
	WillNever   = 0
	WillDefault = 3
	WillAlways  = 7
)

// Config holds a router's settings. Start from DefaultConfig.
type Config struct {
	Metric      Metric
	Willingness uint8
	MPRCoverage int  // MPRs to select for each two-hop neighbour, where there are that many
	Hysteresis  bool // RFC 3626, section 14
	Fisheye     bool // send most TCs only a few hops; never with MetricHops

	HelloInterval, HelloValidity time.Duration
	TCInterval, TCValidity       time.Duration
	// Where these are zero, the TC's times apply. Both messages leave with a TC, so they are never more frequent.
	MIDInterval, MIDValidity time.Duration
	HNAInterval, HNAValidity time.Duration
}

// DefaultConfig returns settings that work beside olsrd's defaults.
func DefaultConfig() Config {
	return Config{
		Metric: MetricETX, Willingness: WillDefault, MPRCoverage: 2, Fisheye: true,
		HelloInterval: 2 * time.Second, HelloValidity: 20 * time.Second,
		TCInterval: 5 * time.Second, TCValidity: 288 * time.Second,
	}
}
