package ctrlclient

import (
	"errors"
	"time"

	"meshflow/flowtable"
	of "meshflow/openflow"
)

// maxRequestParts bounds a multipart request. Only table features can need more than one.
const maxRequestParts = 256

// partialRequest is a multipart request whose last part has yet to come.
type partialRequest struct {
	xid    uint32
	parts  int
	tables int // table features in those parts
}

func (c *conn) handleMultipart(xid uint32, m *of.MultipartRequest) error {
	earlier := c.multipart
	c.multipart = partialRequest{}
	if earlier.xid != xid {
		earlier = partialRequest{}
	}
	whole := partialRequest{xid, earlier.parts + 1, earlier.tables + len(m.TableFeatures)}
	switch {
	case whole.parts > maxRequestParts:
		return of.Errorf(of.ErrMultipartOverflow, "a request may have %d parts at most", maxRequestParts)
	case m.Flags&of.MultipartMore != 0:
		c.multipart = whole
		return nil
	case whole.tables > 0:
		return of.Errorf(of.ErrTableFeaturesDenied, "the tables cannot be reconfigured")
	}
	var snapshot multipartSnapshot
	var err error
	c.Inspect(func(p *flowtable.Pipeline) { snapshot, err = c.snapshot(p, m) })
	if err != nil {
		return err
	}
	return c.replyInParts(xid, m.Type, snapshot)
}

// A multipartSnapshot holds the items of a reply, to be sent once the lock is released.
type multipartSnapshot struct {
	items int
	part  func(from, to int) of.MultipartReply
}

func single(reply of.MultipartReply) multipartSnapshot {
	return multipartSnapshot{1, func(int, int) of.MultipartReply { return reply }}
}

func listOf[T any](items []T, wrap func([]T) of.MultipartReply) multipartSnapshot {
	return multipartSnapshot{len(items), func(from, to int) of.MultipartReply { return wrap(items[from:to]) }}
}

func (c *conn) snapshot(p *flowtable.Pipeline, m *of.MultipartRequest) (multipartSnapshot, error) {
	type reply = of.MultipartReply
	now := time.Now()
	switch m.Type {
	case of.MultipartDesc:
		return single(reply{Desc: c.config.Desc}), nil
	case of.MultipartFlow:
		flows, err := p.Flows(m.FlowFilter, now)
		return listOf(flows, flowStats), err
	case of.MultipartAggregate:
		flows, err := p.Flows(m.FlowFilter, now)
		total := of.AggregateStats{FlowCount: uint32(len(flows))}
		for _, f := range flows {
			total.Add(f.Counter)
		}
		return single(reply{Aggregate: total}), err
	case of.MultipartTable:
		return single(reply{Tables: p.TableStats()}), nil
	case of.MultipartTableFeatures:
		return listOf(p.TableFeatures(), func(part []of.TableFeatures) reply { return reply{TableFeatures: part} }), nil
	case of.MultipartPortDesc:
		return listOf(p.Ports(), portDescriptions), nil
	case of.MultipartPortStats:
		if !c.hasPort(m.PortNo) {
			return multipartSnapshot{}, of.Errorf(of.ErrBadPort, "no port %d", m.PortNo)
		}
		return listOf(p.PortStats(m.PortNo, now), func(part []of.PortStats) reply { return reply{PortStats: part} }), nil
	case of.MultipartQueue:
		if !c.hasPort(m.PortNo) {
			return multipartSnapshot{}, of.Errorf(of.ErrQueuePort, "no port %d", m.PortNo)
		}
		if m.QueueID != of.QueueAll {
			return multipartSnapshot{}, of.Errorf(of.ErrQueueUnknown, "queues belong to the interface's qdisc; see tc -s class")
		}
		return single(reply{}), nil
	case of.MultipartGroup:
		_, stats := p.Groups(m.GroupID, now)
		return listOf(stats, func(part []of.GroupStats) reply { return reply{GroupStats: part} }), nil
	case of.MultipartGroupDesc:
		groups, _ := p.Groups(of.GroupAll, now)
		return listOf(groups, groupDescriptions), nil
	case of.MultipartGroupFeatures:
		return single(reply{GroupFeatures: flowtable.GroupFeatures()}), nil
	case of.MultipartMeter:
		_, stats := p.Meters(m.MeterID, now)
		return listOf(stats, func(part []of.MeterStats) reply { return reply{MeterStats: part} }), nil
	case of.MultipartMeterConfig:
		meters, _ := p.Meters(m.MeterID, now)
		return listOf(meters, func(part []of.Meter) reply { return reply{Meters: part} }), nil
	case of.MultipartMeterFeatures:
		return single(reply{MeterFeatures: flowtable.MeterFeatures()}), nil
	}
	return multipartSnapshot{}, errExperimenter(m.Vendor.Experimenter)
}

func flowStats(flows []flowtable.FlowInfo) (reply of.MultipartReply) {
	reply.Flows = make([]of.FlowStats, len(flows))
	for i, f := range flows {
		reply.Flows[i] = f.Stats()
	}
	return reply
}

func portDescriptions(ports []flowtable.Port) (reply of.MultipartReply) {
	for _, port := range ports {
		reply.Ports = append(reply.Ports, port.Describe())
	}
	return reply
}

func groupDescriptions(groups []flowtable.Group) (reply of.MultipartReply) {
	for _, g := range groups {
		reply.Groups = append(reply.Groups, g.Group)
	}
	return reply
}

// replyInParts halves the number of items in a part whenever one turns out too long.
func (c *conn) replyInParts(xid uint32, t of.MultipartType, snapshot multipartSnapshot) error {
	for from, perPart := 0, 400; ; {
		to := min(from+perPart, snapshot.items)
		part := snapshot.part(from, to)
		part.Type = t
		if to < snapshot.items {
			part.Flags = of.MultipartMore
		}
		err := c.reply(xid, &part)
		if _, tooLong := errors.AsType[*of.Error](err); tooLong && to-from > 1 {
			perPart = (to - from) / 2
			continue
		}
		if err != nil || to == snapshot.items {
			return err
		}
		from = to
	}
}
