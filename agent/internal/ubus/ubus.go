// Package ubus offers one object on OpenWrt's message bus. libubus would need cgo.
package ubus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"time"

	"meshflow/agent/internal/actor"
)

// A Method answers with anything that encodes as a JSON object.
type Method struct {
	Name      string
	Arguments []string // all are strings
	Call      func(ctx context.Context, arguments map[string]string) (any, error)
}

// ErrDenied is answered as "Permission denied". Any other error is logged, and answered as "Invalid argument".
var ErrDenied = errors.New("denied")

const (
	socketPath     = "/var/run/ubus/ubus.sock"
	maxMessageSize = 1 << 20 // ubusd's
	timeout        = 30 * time.Second
	retryInterval  = 2 * time.Second
)

// The numbers of ubusmsg.h.
const (
	messageStatus    = 1
	messageData      = 2
	messageInvoke    = 5
	messageAddObject = 6

	attributeStatus    = 1
	attributePath      = 2
	attributeObject    = 3
	attributeMethod    = 4
	attributeSignature = 6
	attributeData      = 7

	statusOK              = 0
	statusInvalidArgument = 2
	statusMethodNotFound  = 3
	statusDenied          = 6
	statusNoMemory        = 11
)

type message struct {
	kind       byte
	address    []byte // the sequence number and the peer, which a reply repeats
	attributes map[byte][]byte
}

type server struct {
	net.Conn
	log     *slog.Logger
	methods []Method
}

// Serve keeps the object on the bus until ctx ends, also when ubusd starts late or restarts. It answers one call at a time.
func Serve(ctx context.Context, log *slog.Logger, object string, methods []Method) {
	var lastFault string
	for {
		conn, err := net.Dial("unix", socketPath)
		if err == nil {
			err = (&server{conn, log, methods}).serve(ctx, object)
		}
		if ctx.Err() == nil && err.Error() != lastFault {
			lastFault = err.Error()
			log.Warn("cannot serve ubus; trying on", "error", err)
		}
		if !actor.Sleep(ctx, retryInterval) {
			return
		}
	}
}

// serve returns when the connection fails, or ctx ends.
func (s *server) serve(ctx context.Context, object string) error {
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	firstRequest := []byte{0, 1, 0, 0, 0, 0}
	err := s.send(messageAddObject, firstRequest, blob(attributePath, text(object)), s.signature())
	for err == nil {
		var m message
		m, err = s.receive()
		switch {
		case err != nil:
		case m.kind == messageInvoke:
			err = s.answer(ctx, m)
		case m.kind == messageStatus && !slices.Equal(m.attributes[attributeStatus], number(statusOK)):
			err = fmt.Errorf("ubusd refuses the object %s; another daemon may offer it", object)
		}
	}
	return err
}

func (s *server) signature() []byte {
	var methods [][]byte
	for _, method := range s.methods {
		var arguments [][]byte
		for _, name := range method.Arguments {
			arguments = append(arguments, blobmsg(typeInt32, name, number(typeString)))
		}
		methods = append(methods, blobmsg(typeTable, method.Name, arguments...))
	}
	return blob(attributeSignature, methods...)
}

func (s *server) answer(ctx context.Context, m message) error {
	object := blob(attributeObject, m.attributes[attributeObject])
	table, status := s.call(ctx, untilZero(m.attributes[attributeMethod]), m.attributes[attributeData])
	if status == statusOK {
		if err := s.send(messageData, m.address, object, blob(attributeData, table)); err != nil {
			return err
		}
	}
	return s.send(messageStatus, m.address, blob(attributeStatus, number(status)), object)
}

func (s *server) call(ctx context.Context, name string, arguments []byte) (table []byte, status uint32) {
	at := slices.IndexFunc(s.methods, func(m Method) bool { return m.Name == name })
	if at < 0 {
		return nil, statusMethodNotFound
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	result, err := s.methods[at].Call(ctx, decodeStrings(arguments))
	if err == nil {
		table, err = encodeTable(result)
	}
	const roomForHeaders = 64
	switch {
	case errors.Is(err, ErrDenied):
		return nil, statusDenied
	case err != nil:
		s.log.Warn("refused a call on ubus", "method", name, "error", err)
		return nil, statusInvalidArgument
	case len(table) > maxMessageSize-roomForHeaders:
		s.log.Warn("an answer is too large for ubus: use the command line with --json", "method", name)
		return nil, statusNoMemory
	}
	return table, statusOK
}

func (s *server) send(kind byte, address []byte, attributes ...[]byte) error {
	const version = 0
	_ = s.SetWriteDeadline(time.Now().Add(timeout)) // Write fails too if this does
	_, err := s.Write(slices.Concat([]byte{version, kind}, address, blob(0, attributes...)))
	return err
}

func (s *server) receive() (m message, err error) {
	const headerSize = 8
	header := make([]byte, headerSize+blobHeaderSize)
	if _, err := io.ReadFull(s, header); err != nil {
		return m, err
	}
	size := int(be.Uint32(header[headerSize:]) & lengthMask)
	if size < blobHeaderSize || size > maxMessageSize {
		return m, fmt.Errorf("ubusd has sent a message of %d bytes", size)
	}
	body := make([]byte, size-blobHeaderSize)
	if _, err := io.ReadFull(s, body); err != nil {
		return m, err
	}
	return message{kind: header[1], address: header[2:headerSize], attributes: maps.Collect(blobs(body))}, nil
}
