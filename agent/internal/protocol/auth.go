package protocol

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"meshflow/agent/internal/api"
	"meshflow/agent/internal/packetauth"
)

// This file puts package packetauth between the sockets and the protocols.

// An authenticator is shared by the endpoints that share a socket.
type authenticator struct {
	*packetauth.Authenticator
	unsigned, wrongKey, replayed uint64

	refusedFrom netip.Addr // the last packet that had no good MAC
	refusedAt   time.Time
}

func (r *Runner) newAuthenticator(p *instance, e Endpoint) *authenticator {
	a := &authenticator{Authenticator: packetauth.New(p.AuthFormat(e))}
	a.Configure(r.config.Auth.Settings(e.Interface, r.in.Keys))
	return a
}

// SetKeys takes those that a controller has handed over, and returns once they are in force. It is for any goroutine.
func (r *Runner) SetKeys(ctx context.Context, keys packetauth.Replacement) error {
	return r.Call(ctx, func() {
		r.in.Keys = keys
		r.configureKeys()
	})
}

func (r *Runner) configureKeys() {
	for _, p := range r.instances {
		for e, s := range p.sockets {
			s.auth.Configure(r.config.Auth.Settings(e.Interface, r.in.Keys))
		}
	}
}

// authenticate reports whether the protocol is to read a datagram, and answers challenges.
func (r *Runner) authenticate(d datagram) bool {
	p := d.protocol
	s := p.sockets[d.at]
	if s == nil { // it has closed meanwhile
		return false
	}
	isLocal := func(a netip.Addr) bool { return p.endpointWith(d.at, a).Local == a }
	result := s.auth.Check(d.Datagram, isLocal, time.Now())
	if response := result.Response; response.Data != nil {
		r.send(p, []Packet{{p.endpointWith(d.at, response.From.Addr()), response.To.Addr(), response.Data}})
	}
	if result.Resend {
		p.Resend(d.at, time.Now())
	}
	isFault := s.auth.count(result.Fault, d.From.Addr())
	if isFault && !result.Accepted {
		r.log.Warn("refused "+p.name+" input", "interface", d.at.Interface, "from", d.From.Addr(), "error", result.Fault)
	}
	return result.Accepted
}

// endpointWith returns the endpoint that has an address on the same device as e, or else e.
func (p *instance) endpointWith(e Endpoint, local netip.Addr) Endpoint {
	if e.Local == local || !e.Local.Is4() { // only IPv4 has address labels
		return e
	}
	for _, other := range p.labels {
		if other.Index == e.Index && other.Local == local {
			return other
		}
	}
	return e
}

// count reports whether there is anything to tell the operator.
func (a *authenticator) count(fault error, from netip.Addr) bool {
	switch {
	case fault == nil, errors.Is(fault, packetauth.ErrUnproven), errors.Is(fault, packetauth.ErrOwn):
		return false
	case errors.Is(fault, packetauth.ErrReplayed):
		a.replayed++
		return true
	case errors.Is(fault, packetauth.ErrUnsigned):
		a.unsigned++
	default:
		a.wrongKey++
	}
	a.refusedFrom, a.refusedAt = from, time.Now()
	return true
}

// Authentication describes each interface that signs its packets. It is for any goroutine.
func (r *Runner) Authentication(ctx context.Context) (all []api.Authentication, err error) {
	err = r.Call(ctx, func() {
		for _, e := range r.current.Open {
			s := r.socketOf(e)
			if s == nil || s.shared || s.auth.Mode == packetauth.Off {
				continue
			}
			at := slices.IndexFunc(all, func(a api.Authentication) bool { return a.Interface == e.Interface })
			if at < 0 {
				at, all = len(all), append(all, api.Authentication{Interface: e.Interface, Unproven: []netip.Addr{}})
			}
			s.auth.describe(&all[at], e, r.current.Links)
		}
	})
	return all, err
}

func (r *Runner) socketOf(e Endpoint) *socket {
	at := slices.IndexFunc(r.instances, func(p *instance) bool { return p.name == e.Protocol })
	return r.instances[at].sockets[e]
}

// describe adds one socket's share to the description of its interface.
func (a *authenticator) describe(into *api.Authentication, e Endpoint, links []Link) {
	into.Mode, into.Keys = string(a.Mode), nil
	for _, key := range a.Keys {
		into.Keys = append(into.Keys, fmt.Sprint(key))
	}
	into.Unsigned += a.unsigned
	into.WrongKey += a.wrongKey
	into.Replayed += a.replayed
	if time.Since(a.refusedAt) < time.Minute {
		into.LastFailed = a.refusedFrom
	}
	for _, l := range links {
		isOnSocket := l.Interface == e.Interface && (l.Local == e.Local || l.Local.Is4() && e.Local.Is4())
		switch {
		case !isOnSocket || l.Lost:
		case a.IsProven(l.Remote, time.Now()):
			into.Proven++
		case !slices.Contains(into.Unproven, l.Neighbor):
			into.Unproven = append(into.Unproven, l.Neighbor)
		}
	}
}
