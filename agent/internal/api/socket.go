// Package api is the control socket between the command line and a running daemon: one JSON request
// and one JSON answer on a Unix socket. The answers are also what --json prints.
package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"meshflow/internal/connlimit"
)

// RunDir holds each instance's socket, lock and state.
const RunDir = "/run/meshflow"

const (
	timeout        = 30 * time.Second
	maxRequestSize = 16 << 10

	// Further connections wait in the listen queue. A client that is silent for idleGrace is closed to make room for them.
	maxClients = 32
	idleGrace  = 100 * time.Millisecond
	// A client that does not read its answer for readGrace is closed if another needs the slot.
	maxAnswers = 8
	readGrace  = time.Second
)

// Path returns the file of an instance with an extension such as ".sock".
func Path(instance, extension string) string { return filepath.Join(RunDir, instance+extension) }

// Request names a command of the CLI.
type Request struct {
	Command  string `json:"command"`
	Argument string `json:"argument,omitempty"`
}

type response[T any] struct {
	Result T      `json:"result"`
	Error  string `json:"error,omitempty"`
}

// ErrNotRunning means that no daemon has the instance.
var ErrNotRunning = errors.New("no daemon is running")

var errNoAnswer = errors.New("the daemon did not answer")

// Ask sends a request to an instance.
func Ask[T any](instance string, request Request) (result T, err error) {
	conn, err := net.Dial("unix", Path(instance, ".sock"))
	if err != nil {
		return result, dialError(instance, err)
	}
	defer conn.Close()
	var answer response[T]
	_ = conn.SetDeadline(time.Now().Add(timeout)) // Encode fails too if this does
	sendErr := json.NewEncoder(conn).Encode(request)
	if err := errors.Join(sendErr, json.NewDecoder(conn).Decode(&answer)); err != nil {
		return result, fmt.Errorf("%w: %w", errNoAnswer, err)
	}
	if answer.Error != "" {
		return result, errors.New(answer.Error)
	}
	return answer.Result, nil
}

// Restart makes an instance exec its program again, and returns the new process's status.
func Restart(instance string) (Status, error) {
	// The daemon answers only to refuse. Otherwise exec closes the connection.
	status, err := Ask[Status](instance, Request{Command: "restart"})
	if !errors.Is(err, errNoAnswer) || errors.Is(err, os.ErrDeadlineExceeded) {
		return status, err
	}
	for deadline := time.Now().Add(timeout); err != nil && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
		status, err = Ask[Status](instance, Request{Command: "status"})
	}
	if err != nil {
		return status, fmt.Errorf("the daemon has handed over, but no successor answers; see its log: %w", err)
	}
	return status, nil
}

// dialError replaces an error from dialling the socket with advice.
func dialError(instance string, err error) error {
	if errors.Is(err, os.ErrPermission) {
		return errors.New("only root may ask the daemon: try sudo")
	}
	if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ECONNREFUSED) {
		return err
	}
	advice := "start it with `meshflow run --mesh IF`"
	if sockets, _ := filepath.Glob(Path("*", ".sock")); len(sockets) > 0 && sockets[0] != Path(instance, ".sock") {
		advice += ", or ask another with --instance " + strings.TrimSuffix(filepath.Base(sockets[0]), ".sock")
	}
	return fmt.Errorf("%w as instance %q: %s", ErrNotRunning, instance, advice)
}

// A Server answers on an instance's socket, and holds the instance's lock until it is closed.
type Server struct {
	lock     *os.File
	listener net.Listener
}

// Listen locks an instance and opens its socket.
func Listen(instance string) (*Server, error) {
	if err := os.MkdirAll(RunDir, 0o755); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(Path(instance, ".lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		err := fmt.Errorf("instance %q is running already: stop it, or choose another with --instance", instance)
		return nil, errors.Join(err, lock.Close())
	}
	path := Path(instance, ".sock")
	_ = os.Remove(path) // left by a crash, if it is there
	mask := unix.Umask(0o177)
	listener, err := net.Listen("unix", path)
	unix.Umask(mask)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &Server{lock, listener}, nil
}

// Close closes the socket and releases the lock.
func (s *Server) Close() error {
	_ = s.listener.Close() // Serve may have done so
	return s.lock.Close()
}

// A Handler answers a request with a FlowStream, or with anything that encodes as JSON.
type Handler func(context.Context, Request) (any, error)

// Serve answers requests until ctx ends.
func (s *Server) Serve(ctx context.Context, answer Handler) {
	defer context.AfterFunc(ctx, func() { _ = s.listener.Close() })()
	var serving sync.WaitGroup
	defer serving.Wait()
	clients, answers := connlimit.New(maxClients, idleGrace), connlimit.New(maxAnswers, readGrace)
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err != nil {
			if ctx.Err() == nil { // out of file descriptors, most likely
				time.Sleep(100 * time.Millisecond)
			}
			continue
		}
		closeConn := func() { _ = conn.Close() }
		slot, err := clients.Acquire(ctx, closeConn)
		if err != nil {
			closeConn()
			return
		}
		serving.Go(func() {
			defer slot.Release()
			defer closeConn()
			defer context.AfterFunc(ctx, closeConn)()
			serveOne(ctx, conn, slot, answers, answer)
		})
	}
}

// serveOne answers one request. It ignores write errors: a client that has left needs no answer.
func serveOne(ctx context.Context, conn net.Conn, client *connlimit.Slot, answers *connlimit.Limiter, answer Handler) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_ = conn.SetDeadline(time.Now().Add(timeout))

	var request Request
	client.Idle()
	err := json.NewDecoder(io.LimitReader(conn, maxRequestSize)).Decode(&request)
	client.Busy()
	if err != nil {
		_ = json.NewEncoder(conn).Encode(response[any]{Error: err.Error()})
		return
	}
	slot, err := answers.Acquire(ctx, func() { _ = conn.Close() })
	if err != nil {
		return
	}
	defer slot.Release()

	result, err := answer(ctx, request)
	out := slot.Writer(conn)
	flows, streams := result.(FlowStream)
	switch {
	case err != nil:
		_ = json.NewEncoder(out).Encode(response[any]{Error: err.Error()})
	case streams:
		_ = conn.SetDeadline(time.Time{}) // a pager may take any time, until its slot is needed
		_ = flows.encode(out)
	default:
		_ = json.NewEncoder(out).Encode(response[any]{Result: result})
	}
}
