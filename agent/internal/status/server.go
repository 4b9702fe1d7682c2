// Package status answers the programs that were written for olsrd's jsoninfo,
// txtinfo and netjson plugins, and Prometheus. It implements the little HTTP that
// those need, since net/http would make the binary too large for a small router.
package status

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshflow/internal/connlimit"
)

// Limits on clients.
const (
	// Further connections wait in the listen queue. A client that is silent for idleGrace is closed to make room for them.
	maxClients = 64
	idleGrace  = 100 * time.Millisecond
	// An answer holds a snapshot and buffers. A client that does not read for readGrace is closed if another needs the slot.
	maxAnswers = 8
	readGrace  = time.Second

	maxForbidden     = 2 // clients that are being sent a 403; further ones are closed without an answer
	requestTimeout   = 2 * time.Second
	answerTimeout    = 20 * time.Second
	maxRetryInterval = 10 * time.Second // of listening on a port that is taken
)

// A Source provides the data for the answers. It is called by several goroutines at once.
type Source interface {
	Report(ctx context.Context, ipv6 bool) (*Report, error)
	Readings(ctx context.Context) (*Readings, error)
}

// A Dialect is the protocol of one status port: jsoninfo, txtinfo, netjson or metrics.
type Dialect struct {
	name, headers string
	open          func(context.Context, Source, request) (page, error)
	errorFormat   string // of the body that reports a failure
}

// A page writes the body of an answer as it is generated, so that a large mesh needs no large buffers.
type page func(*bufio.Writer)

// A Server answers on any number of ports, with one limit for all of them.
type Server struct {
	source           Source
	allow            []netip.Prefix
	log              *slog.Logger
	clients, answers *connlimit.Limiter
	forbiddenSlots   chan struct{}
}

// NewServer returns a server for clients on loopback and in allow.
func NewServer(source Source, allow []netip.Prefix, log *slog.Logger) *Server {
	return &Server{
		source: source, allow: allow, log: log, forbiddenSlots: make(chan struct{}, maxForbidden),
		clients: connlimit.New(maxClients, idleGrace), answers: connlimit.New(maxAnswers, readGrace),
	}
}

// Run answers at an address until ctx ends. It retries while the port is taken or the address is not assigned yet.
func (s *Server) Run(ctx context.Context, dialect *Dialect, at netip.AddrPort) {
	network := "tcp6"
	if at.Addr().Is4() {
		network = "tcp4"
	}
	const firstRetry = 100 * time.Millisecond
	for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, maxRetryInterval) {
		listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(at))
		if err == nil {
			s.log.Info("a status interface listens", "kind", dialect.name, "address", at)
			s.serve(ctx, dialect, listener)
			return
		}
		if retry == firstRetry {
			s.log.Error("a status interface cannot listen; trying on", "kind", dialect.name, "error", err)
		}
		pause(ctx, retry)
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// A client is one accepted connection.
type client struct {
	*net.TCPConn
	address netip.Addr
	allowed bool
	dialect *Dialect
}

func (s *Server) serve(ctx context.Context, dialect *Dialect, listener *net.TCPListener) {
	var answers sync.WaitGroup
	defer answers.Wait()
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	for ctx.Err() == nil {
		conn, err := listener.AcceptTCP()
		if err != nil { // out of file descriptors, or ctx has ended
			pause(ctx, 100*time.Millisecond)
			continue
		}
		address := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		c := client{conn, address, s.allows(address), dialect}
		if !c.allowed && !s.reserveForbidden(c) {
			_ = conn.Close()
			continue
		}
		slot, err := s.clients.Acquire(ctx, s.evictor(c))
		if err != nil {
			_ = conn.Close()
			return
		}
		answers.Go(func() {
			s.answer(ctx, c, slot)
			slot.Release()
			if !c.allowed {
				<-s.forbiddenSlots
			}
		})
	}
}

// reserveForbidden takes one of the maxForbidden slots for a client that is not allowed, if one is free.
func (s *Server) reserveForbidden(c client) bool {
	s.log.Warn("refused a status client that status-allow does not name", "kind", c.dialect.name, "client", c.address)
	select {
	case s.forbiddenSlots <- struct{}{}:
		return true
	default:
		return false
	}
}

// evictor returns the function that closes an idle client when its slot is needed.
func (s *Server) evictor(c client) func() {
	return func() {
		s.log.Warn("closed an idle status client to make room for another", "kind", c.dialect.name, "client", c.address)
		_ = c.Close()
	}
}

func (s *Server) allows(address netip.Addr) bool {
	return address.IsLoopback() || slices.ContainsFunc(s.allow, func(p netip.Prefix) bool { return p.Contains(address) })
}

// answer serves one request. It ignores errors of the connection: they mean that the client has gone.
func (s *Server) answer(ctx context.Context, c client, slot *connlimit.Slot) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	defer c.Close()
	context.AfterFunc(ctx, func() { _ = c.Close() })

	slot.Idle()
	r, failure := readRequest(c)
	slot.Busy()
	if s.send(ctx, c, r, failure) != nil || errors.Is(failure, tooSlow) {
		return
	}
	// Closing with headers unread would reset the connection, and lose the end of the answer.
	slot.Idle()
	_ = c.SetReadDeadline(time.Now().Add(requestTimeout))
	_, _ = io.CopyN(io.Discard, c, maxHeaders)
}

// send writes the page that a request asks for, or why there is none.
func (s *Server) send(ctx context.Context, c client, r request, failure error) error {
	slot, err := s.answers.Acquire(ctx, s.evictor(c))
	if err != nil {
		return err
	}
	defer slot.Release()

	r.ipv6 = c.address.Is6()
	if !c.allowed {
		failure = forbidden
	}
	var body page
	if failure == nil {
		body, failure = c.dialect.open(ctx, s.source, r)
	}
	w := bufio.NewWriterSize(slot.Writer(c), 16<<10)
	status := statusOf(failure)
	if r.http {
		const header = "HTTP/1.1 %s\r\nServer: meshflow %s\r\nConnection: close\r\nCache-Control: no-cache\r\n%s\r\n"
		fmt.Fprintf(w, header, status, c.dialect.name, c.dialect.headers)
	}
	switch {
	case r.headersOnly:
	case failure != nil:
		fmt.Fprintf(w, c.dialect.errorFormat, status)
	default:
		body(w)
	}
	return errors.Join(w.Flush(), c.CloseWrite())
}
