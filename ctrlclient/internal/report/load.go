package report

import (
	"math"
	"slices"
	"time"

	of "meshflow/openflow"
)

// A Reading is an interface's counters at one moment.
type Reading struct {
	Name             string
	TxBytes, RxBytes uint64
	QueuePackets     uint32
	CapacityKbps     uint32 // 0 if unknown
	Shared           bool   // both directions use the same capacity, as on a radio
}

// Load turns readings into loads and alarms.
type Load struct {
	Threshold  of.MeshLoadThreshold
	ReadAt     time.Time
	Measured   bool // there have been two readings, so the rates are known
	interfaces []*interfaceLoad
}

type interfaceLoad struct {
	last           Reading
	load           of.InterfaceLoad
	over, reported bool // whether it is overloaded, and whether the last alarm said so
	disagreeing    int  // consecutive samples that disagree with over
}

// Sample takes a reading of every interface.
func (l *Load) Sample(readings []Reading, now time.Time) {
	kbps := func(was, is uint64) uint32 {
		return uint32(min(float64(is-min(was, is))*8/1000/now.Sub(l.ReadAt).Seconds(), math.MaxUint32))
	}
	old := l.interfaces
	l.interfaces = nil
	for _, r := range readings {
		i := &interfaceLoad{load: of.InterfaceLoad{Name: r.Name}}
		if at := slices.IndexFunc(old, func(i *interfaceLoad) bool { return i.last.Name == r.Name }); at >= 0 && now.After(l.ReadAt) {
			i = old[at]
			i.load.TxKbps, i.load.RxKbps = kbps(i.last.TxBytes, r.TxBytes), kbps(i.last.RxBytes, r.RxBytes)
		}
		i.last = r
		i.load.QueuePackets = r.QueuePackets
		i.updateOverload(l.Threshold)
		l.interfaces = append(l.interfaces, i)
	}
	l.Measured = !l.ReadAt.IsZero()
	l.ReadAt = now
}

// exceeds compares the load with shares of the two thresholds.
func (i *interfaceLoad) exceeds(t of.MeshLoadThreshold, rateShare, queueShare float64) bool {
	rateLimit := rateShare * float64(i.last.CapacityKbps) * float64(t.Percent) / 100
	queueLimit := queueShare * float64(t.QueuePackets)
	rate := float64(i.load.TxKbps)
	if i.last.Shared {
		rate += float64(i.load.RxKbps)
	}
	return rateLimit > 0 && rate > rateLimit || queueLimit > 0 && float64(i.load.QueuePackets) > queueLimit
}

// updateOverload has hysteresis: a change needs two consecutive samples, and the thresholds are lower while they are exceeded.
func (i *interfaceLoad) updateOverload(t of.MeshLoadThreshold) {
	over := i.exceeds(t, 1, 1) || i.over && i.exceeds(t, 0.8, 0.5)
	i.disagreeing++
	if over == i.over || i.disagreeing == 2 {
		i.over, i.disagreeing = over, 0
	}
}

// Watching reports whether samples could lead to an alarm, or end one.
func (l *Load) Watching() bool {
	return l.Threshold != of.MeshLoadThreshold{} || slices.ContainsFunc(l.interfaces, func(i *interfaceLoad) bool { return i.reported })
}

// FarFromAlarm reports whether every interface is below half of the thresholds.
func (l *Load) FarFromAlarm() bool {
	nearAlarm := func(i *interfaceLoad) bool { return i.over || i.exceeds(l.Threshold, 0.5, 0.5) }
	return l.Measured && !slices.ContainsFunc(l.interfaces, nearAlarm)
}

// Current returns the loads between the last two samples.
func (l *Load) Current() *of.MeshLoad {
	m := new(of.MeshLoad)
	for _, i := range l.interfaces {
		m.Interfaces = append(m.Interfaces, i.load)
	}
	return m
}

// Alarms returns the messages to send.
func (l *Load) Alarms() (messages []of.Message) {
	for _, i := range l.interfaces {
		if i.over != i.reported {
			i.reported = i.over
			messages = append(messages, &of.MeshLoadAlarm{Over: i.over, InterfaceLoad: i.load})
		}
	}
	return messages
}
