package babel

import (
	"time"

	"meshflow/babel/internal/wire"
)

// timing measures a link's round-trip time from the timestamps of Hellos and IHUs (RFC 9616).
type timing struct {
	heard                    bool   // a Hello with a timestamp
	helloSent, helloReceived uint32 // of the latest
	rtt                      time.Duration
}

// timestamp goes by the clock that the router was given, so that a restart does not upset the next samples.
func (r *Router) timestamp() uint32 { return uint32(r.epoch.UnixMicro() + r.now.Microseconds()) }

// receive takes the Hello and the IHU of one packet. Either may be zero.
func (t *timing) receive(hello wire.Hello, ihu wire.IHU, decay int, now uint32) {
	const maxAge = uint32(3 * time.Minute / time.Microsecond) // older timestamps stem from before a restart
	if !hello.Timestamped {
		return
	}
	t.heard, t.helloSent, t.helloReceived = true, hello.Sent, now
	elapsed, held := now-ihu.HelloSent, hello.Sent-ihu.HelloReceived
	if !ihu.Timestamped || elapsed > maxAge || held > maxAge {
		return
	}
	sample := time.Duration(max(int64(elapsed)-int64(held), 1)) * time.Microsecond
	if t.rtt == 0 {
		t.rtt = sample
	}
	t.rtt += (sample - t.rtt) * time.Duration(decay) / 256
}

// penalty rises evenly from RTTMin to RTTMax.
func (t *timing) penalty(i *Interface) int {
	switch {
	case !i.Timestamps || t.rtt <= i.RTTMin:
		return 0
	case t.rtt >= i.RTTMax:
		return i.MaxRTTPenalty
	}
	return int(time.Duration(i.MaxRTTPenalty) * (t.rtt - i.RTTMin) / (i.RTTMax - i.RTTMin))
}
