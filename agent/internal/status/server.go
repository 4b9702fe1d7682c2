// Package status answers the programs that were written for olsrd's jsoninfo,
// txtinfo and netjson plugins, and Prometheus. It speaks the little HTTP that
// those need itself, since net/http would not fit into a small router.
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
	// Further connections wait in the kernel's queue, while those that are silent for idleGrace make way.
	maxClients = 64
	idleGrace  = 100 * time.Millisecond
	// An answer holds a snapshot and buffers. One that is not read for readGrace makes way for the next.
	maxAnswers = 8
	readGrace  = time.Second

	maxStrangers = 2 // that are being told that they may not ask; further ones are hung up on
	askWithin    = 2 * time.Second
	finishWithin = 20 * time.Second
	longestRetry = 10 * time.Second // of a port that is taken
)

// A Source has what the pages show. It is called by several goroutines at once.
type Source interface {
	Report(ctx context.Context, ipv6 bool) (*Report, error)
	Readings(ctx context.Context) (*Readings, error)
}

// A Dialect is one of the status interfaces.
type Dialect struct {
	name, headers string
	open          func(context.Context, Source, request) (page, error)
	apology       string // the format of a failure, for a client that gets no HTTP status
}

// A page is written as it is made, so that a large mesh needs no large buffers.
type page func(*bufio.Writer)

// A Server answers on any number of ports, with one limit for all of them.
type Server struct {
	source           Source
	allow            []netip.Prefix
	log              *slog.Logger
	clients, answers *connlimit.Limiter
	strangers        chan struct{}
}

// NewServer returns a server for clients on loopback and in allow.
func NewServer(source Source, allow []netip.Prefix, log *slog.Logger) *Server {
	return &Server{
		source: source, allow: allow, log: log, strangers: make(chan struct{}, maxStrangers),
		clients: connlimit.New(maxClients, idleGrace), answers: connlimit.New(maxAnswers, readGrace),
	}
}

// Run answers at an address until ctx ends. It waits for one that is taken, or not there yet.
func (s *Server) Run(ctx context.Context, dialect *Dialect, at netip.AddrPort) {
	network := "tcp6"
	if at.Addr().Is4() {
		network = "tcp4"
	}
	const firstRetry = 100 * time.Millisecond
	for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, longestRetry) {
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

func (s *Server) serve(ctx context.Context, dialect *Dialect, listener *net.TCPListener) {
	var answers sync.WaitGroup
	defer answers.Wait()
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	for ctx.Err() == nil {
		conn, err := listener.AcceptTCP()
		if err != nil { // out of file descriptors, unless it is the end
			pause(ctx, 100*time.Millisecond)
			continue
		}
		client := clientAddress(conn)
		allowed := s.allows(client)
		if !allowed && !s.admitStranger(dialect, client) {
			_ = conn.Close()
			continue
		}
		slot, err := s.clients.Acquire(ctx, s.evictor(dialect, conn))
		if err != nil {
			_ = conn.Close()
			return
		}
		answers.Go(func() {
			s.answer(ctx, dialect, conn, slot)
			slot.Release()
			if !allowed {
				<-s.strangers
			}
		})
	}
}

func clientAddress(conn *net.TCPConn) netip.Addr {
	return conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
}

// admitStranger reports whether there is room to tell a client that it may not ask.
func (s *Server) admitStranger(dialect *Dialect, client netip.Addr) bool {
	s.log.Warn("refused a status client that status-allow does not name", "kind", dialect.name, "client", client)
	select {
	case s.strangers <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s *Server) evictor(dialect *Dialect, conn *net.TCPConn) func() {
	return func() {
		s.log.Warn("closed an idle status client to make room for another", "kind", dialect.name, "client", clientAddress(conn))
		_ = conn.Close()
	}
}

func (s *Server) allows(client netip.Addr) bool {
	return client.IsLoopback() || slices.ContainsFunc(s.allow, func(p netip.Prefix) bool { return p.Contains(client) })
}

// answer overlooks errors of the connection: they mean that the client has gone.
func (s *Server) answer(ctx context.Context, dialect *Dialect, conn *net.TCPConn, slot *connlimit.Slot) {
	ctx, cancel := context.WithTimeout(ctx, finishWithin)
	defer cancel()
	defer conn.Close()
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	slot.Idle()
	r, refused := readRequest(conn)
	slot.Busy()
	if s.send(ctx, dialect, conn, r, refused) != nil || errors.Is(refused, tooSlow) {
		return
	}
	// Closing with headers unread would reset the connection, and lose the end of the answer.
	slot.Idle()
	_ = conn.SetReadDeadline(time.Now().Add(askWithin))
	_, _ = io.CopyN(io.Discard, conn, maxHeaders)
}

// send writes the page that a request asks for, or why there is none.
func (s *Server) send(ctx context.Context, dialect *Dialect, conn *net.TCPConn, r request, refused error) error {
	slot, err := s.answers.Acquire(ctx, s.evictor(dialect, conn))
	if err != nil {
		return err
	}
	defer slot.Release()

	client := clientAddress(conn)
	r.ipv6 = client.Is6()
	if !s.allows(client) {
		refused = forbidden
	}
	var body page
	if refused == nil {
		body, refused = dialect.open(ctx, s.source, r)
	}
	w := bufio.NewWriterSize(slot.Writer(conn), 16<<10)
	respond(w, dialect, r, body, refused)
	return errors.Join(w.Flush(), conn.CloseWrite())
}

func respond(w *bufio.Writer, dialect *Dialect, r request, body page, err error) {
	status := statusOf(err)
	if r.http {
		fmt.Fprintf(w, "HTTP/1.1 %s\r\nServer: meshflow %s\r\nConnection: close\r\nCache-Control: no-cache\r\n%s\r\n", status, dialect.name, dialect.headers)
	}
	switch {
	case r.headersOnly:
	case err != nil:
		fmt.Fprintf(w, dialect.apology, status)
	default:
		body(w)
	}
}
